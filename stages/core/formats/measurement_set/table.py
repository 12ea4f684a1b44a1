"""An open Measurement Set, and what its subtables and keywords say."""

import difflib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from casacore import tables

from facetflow.stages.core.formats.measurement_set.opening.literal import literal_path
from facetflow.stages.core.formats.measurement_set.opening.row_counts import hidden_row_count, with_row_count
from facetflow.stages.core.formats.spectral_frames import SPECTRAL_FRAMES
from facetflow.stages.core.maths.correlations import CORRELATION_NAMES
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.parsing.identify import FileKind, identify, mistaken
from facetflow.stages.core.parsing.quantities import parse_quantity
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

CHUNK_ROWS = 1 << 16
UNFINISHED = "FACETFLOW_UNFINISHED"  # keyword that a column bears while a prediction is being written to it

SHIFT_KEYWORDS = ("WSCLEAN_DL", "WSCLEAN_DM")  # of the FIELD table, left by `chgcentre -shiftback`
BEAM_KEYWORDS = ("LOFAR_APPLIED_BEAM_MODE", "LOFAR_APPLIED_BEAM_DIR")  # of a column, left by DP3
ROW_COLUMNS = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "UVW", "FIELD_ID", "DATA_DESC_ID")
_FRAMES = {"J2000": "J2000", "ICRS": "ICRS", "B1950": "B1950", "B1950_VLA": "B1950"}
_FRAME_CODES = {0: "J2000", 4: "B1950", 5: "B1950_VLA", 21: "ICRS"}
_BEAM_MODES = {"none": "none", "full": "full", "default": "full", "arrayfactor": "array_factor", "element": "element"}


@dataclass(frozen=True)
class AppliedBeam:
    """The part of the LOFAR beam that has been divided out of a column."""

    mode: str = "none"  # none, full, array_factor or element
    direction: Direction | None = None


@dataclass(frozen=True)
class Layout:
    """The shape of the cells of one DATA_DESC_ID, in the order stored."""

    spectral_window: int
    frequencies: np.ndarray
    widths: np.ndarray  # positive
    spectral_frame: str  # as in FITS SPECSYS
    correlations: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frequencies), len(self.correlations)


def listed(items: Sequence[object], most: int = 12) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that helps with a name that was not found."""
    by_upper_case = {entry.upper(): entry for entry in known}
    near = difflib.get_close_matches(name.upper(), by_upper_case, 1, 0.75)
    return f"Did you mean {by_upper_case[near[0]]}?" if near else f"It has {listed(known) or 'none'}."


class MeasurementSet:
    """Use it in a `with` block, which also turns casacore's errors into an InputError that names the set.

    Reading takes no lock, so it neither waits for other programs nor needs a writable folder. A UVFITS file opens as a
    set too, for reading only.
    """

    def __init__(self, path: Path | str, write: bool = False) -> None:
        self.path = Path(path)
        self._subtables: dict[str, tables.table] = {}
        self._layouts: dict[int, Layout] = {}
        self._write = write
        self._open_tables = ExitStack()
        self.warnings: list[str] = []  # of a UVFITS file
        self.is_uvfits = identify(self.path) is FileKind.UVFITS
        if self.is_uvfits:
            self._open_uvfits()
            return
        if not self.path.exists():
            raise InputError(f"The Measurement Set {path} does not exist. Check the path.")
        if self.path.is_dir() and not os.access(self.path, os.R_OK | os.X_OK):
            raise InputError(f"The Measurement Set {path} may not be read. Check its permissions.")
        undecided = FileKind.MEASUREMENT_SET, FileKind.CASA_TABLE, FileKind.FOLDER
        if message := mistaken(self.path, "a Measurement Set", *undecided):
            raise InputError(message)
        if not (self.path / "table.dat").is_file():
            raise InputError(
                f"{path} is not a Measurement Set, which is a folder that holds table.dat. Check the path."
            )
        try:
            self.main: tables.table = self._open(self.path, write)
        except RuntimeError as error:
            self.close()
            raise self._failure(error) from None
        if missing := [name for name in ROW_COLUMNS if name not in self.columns]:
            self.close()
            raise InputError(f"{path} is not a Measurement Set: this table has no {listed(missing)}. Check the path.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except RuntimeError as closing:
            raise self._failure(error or closing) from None
        if error is not None and kind is RuntimeError:
            raise self._failure(error) from None

    def close(self) -> None:
        self._open_tables.close()

    def _open_uvfits(self) -> None:
        from facetflow.stages.core.formats.uvfits.opened import open_uvfits  # imports astropy

        if self._write:
            self.require_columns_to_write()
        opened = open_uvfits(self.path)
        self.main, self._subtables, self.warnings = opened.main, dict(opened.subtables), opened.warnings

    def require_columns_to_write(self) -> None:
        if self.is_uvfits:
            raise InputError(
                f"{self.path} is a UVFITS file, which can be imaged but has no column to predict into. Convert it to a "
                "Measurement Set, as with CASA's importuvfits."
            )

    def _open(self, path: Path, write: bool = False) -> tables.table:
        if rows := hidden_row_count(path):
            lost = f"{self.path.absolute()} was copied without its table.lock files, which hold the counts of rows."
            if write:
                raise InputError(f"{lost} It can be imaged, but not written to. Copy it again, with those files.")
            log.warn(f"{lost} They are recovered from its storage files; other programs may miss rows.")
            path = self._open_tables.enter_context(with_row_count(path, rows))
        name = self._open_tables.enter_context(literal_path(path))
        table = tables.table(name, readonly=not write, ack=False, lockoptions="permanent" if write else "usernoread")
        return self._open_tables.enter_context(table)

    def _failure(self, error: BaseException) -> InputError:
        reason = " ".join(str(error).split())[:300]
        if self._write:
            remedy = "Check that it is writable, that the disk has room, and that no other program has it open."
            return InputError(f"{self.path} cannot be written ({reason}). {remedy}")
        return InputError(f"{self.path} cannot be read ({reason}). It is damaged or incomplete; copy it again.")

    @property
    def rows(self) -> int:
        return self.main.nrows()

    @property
    def columns(self) -> list[str]:
        return self.main.colnames()

    @property
    def sources(self) -> list[Path]:
        """The sets that really hold the rows, if this is a selection or a concatenation of others."""
        return [Path(name) for name in self.main.partnames(recursive=True) if name != self.main.name()]

    def columns_of_type(self, *value_types: str) -> list[str]:
        return [name for name in self.columns if self.main.coldatatype(name) in value_types]

    def storage_manager(self, column: str) -> str:
        return self.main.getdminfo(column)["TYPE"]

    def is_compressed(self, column: str) -> bool:
        return self.storage_manager(column) == "DyscoStMan"

    def require_usual_units(self) -> None:
        for column, unit in ("UVW", "m"), ("TIME", "s"), ("INTERVAL", "s"):
            if (self._unit_sizes(self.main, column, unit) != 1).any():
                stated = np.ravel(self.keywords(column)["QuantumUnits"])[0]
                raise InputError(f"{column} of {self.path} is in {stated}, but must be in {unit}. Convert that column.")

    def _unit_sizes(self, table: tables.table, column: str, unit: str) -> np.ndarray:
        """The size in `unit` of each unit that the column states."""
        stated = [str(name) for name in np.ravel(table.getcolkeywords(column).get("QuantumUnits", [])) if name]
        try:
            return np.array([1.0 if name == unit else parse_quantity(f"1{name}", unit) for name in stated or [unit]])
        except ValueError:
            raise InputError(
                f"{column} of {self.path} has the unit {listed(stated)}, but expected {unit}. Correct its QuantumUnits."
            ) from None

    def chunks(self, column: str) -> Iterator[np.ndarray]:
        """A small column, in bounded memory."""
        for start in range(0, self.rows, CHUNK_ROWS):
            yield self.main.getcol(column, start, min(CHUNK_ROWS, self.rows - start))

    def subtable(self, name: str) -> tables.table:
        """Read-only, and closed with the set."""
        if name not in self._subtables:
            location = self.path / name
            if not (location / "table.dat").is_file() and name in self.main.keywordnames():
                location = Path(self.main.getkeyword(name).removeprefix("Table: "))  # a selection from another set
            if not (location / "table.dat").is_file():
                raise InputError(f"{self.path} has no {name} table. It is incomplete; copy it again.")
            self._subtables[name] = self._open(location)
        return self._subtables[name]

    def _cell(self, subtable: str, column: str, row: int) -> Any:
        table = self.subtable(subtable)
        if not 0 <= row < table.nrows():
            raise InputError(
                f"{self.path} refers to row {row} of its {subtable} table, which has {table.nrows()} rows. "
                "It is damaged, or was copied without its table.lock files, which hold the counts of rows."
            )
        return table.getcell(column, int(row))

    def marked_rows(self, subtable: str, rows: Sequence[int]) -> list[int]:
        """Those of these rows of a subtable that have FLAG_ROW set."""
        has_flags = "FLAG_ROW" in self.subtable(subtable).colnames()
        return [row for row in rows if has_flags and self._cell(subtable, "FLAG_ROW", row)]

    @cached_property
    def antenna_names(self) -> tuple[str, ...]:
        rows = max(1, self.subtable("ANTENNA").nrows())  # an empty table is refused
        return tuple(self._cell("ANTENNA", "NAME", row).strip() for row in range(rows))

    @cached_property
    def antenna_positions(self) -> np.ndarray:
        return np.reshape(self.subtable("ANTENNA").getcol("POSITION"), (-1, 3))

    @cached_property
    def telescope(self) -> str:
        return self._cell("OBSERVATION", "TELESCOPE_NAME", 0) if self.subtable("OBSERVATION").nrows() else ""

    def field_name(self, field: int) -> str:
        return self._cell("FIELD", "NAME", field).strip()

    def field_rows(self) -> dict[int, int]:
        """The number of rows of each field that has any."""
        if self.subtable("FIELD").nrows() == 1 and self.rows:
            return {0: self.rows}
        counts: Counter[int] = Counter()
        for chunk in self.chunks("FIELD_ID"):
            counts.update(dict(np.column_stack(np.unique(chunk, return_counts=True)).tolist()))
        return dict(sorted(counts.items()))

    @cached_property
    def integration_times(self) -> np.ndarray:
        """The distinct times of all rows, ascending."""
        times = np.unique(np.concatenate([np.zeros(0), *map(np.unique, self.chunks("TIME"))]))
        return times[np.isfinite(times)]

    def scan_numbers(self, fields: Sequence[int]) -> list[int]:
        """Those that have rows in these fields, ascending. Empty if the set does not number its scans."""
        return sorted({scan for field, scan in self._field_scans if field in fields})

    @cached_property
    def _field_scans(self) -> set[tuple[int, int]]:
        pairs: set[tuple[int, int]] = set()
        if "SCAN_NUMBER" in self.columns:
            for fields, scans in zip(self.chunks("FIELD_ID"), self.chunks("SCAN_NUMBER")):
                changes = np.append(True, (np.diff(fields) != 0) | (np.diff(scans) != 0))
                pairs.update(zip(fields[changes].tolist(), scans[changes].tolist()))
        return pairs

    @cached_property
    def phase_shift(self) -> np.ndarray:
        """(dl, dm). `chgcentre -shiftback` multiplies the data by exp(-2 pi i (u dl + v dm) nu/c), and leaves UVW."""
        keywords = self.subtable("FIELD").getkeywords()
        shift = [keywords.get(name, 0.0) for name in SHIFT_KEYWORDS]
        if not all(isinstance(part, int | float) for part in shift) or not np.hypot(*shift) < 1:
            raise InputError(
                f"{' and '.join(SHIFT_KEYWORDS)} in the FIELD table of {self.path} are {shift}, but expected direction "
                "cosines. Run chgcentre on the original data again."
            )
        return np.array(shift, float)

    def phase_centre(self, field: int) -> Direction:
        """PHASE_DIR, or where `chgcentre -shiftback` has moved the phases to."""
        stated = self.direction("PHASE_DIR", field)
        if not self.phase_shift.any():
            return stated
        ra, dec = stated.radec(self.phase_shift).tolist()
        return Direction(ra % (2 * np.pi), dec, stated.frame)

    def direction(self, column: str, field: int) -> Direction:
        """A fixed direction of the FIELD table, such as PHASE_DIR."""
        table, terms = self.subtable("FIELD"), np.reshape(self._cell("FIELD", column, field), (-1, 2))
        terms = terms * self._unit_sizes(table, column, "rad")[:2]
        measure = table.getcolkeywords(column).get("MEASINFO", {})
        frame = measure.get("Ref", "J2000")
        if "VarRefCol" in measure:
            frame = self._cell("FIELD", measure["VarRefCol"], field)
            names = _FRAME_CODES | dict(zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ())))
            frame = names.get(frame, frame)
        what = f"{column} of field {field} in {self.path}"
        remedy = "Shift the data to a fixed J2000 position first, as with DP3's phaseshift or WSClean's chgcentre."
        if str(frame).upper() not in _FRAMES:
            raise InputError(f"{what} is in the frame {frame}; only J2000, ICRS and B1950 can be imaged. {remedy}")
        if terms[1:].any() or ("EPHEMERIS_ID" in table.colnames() and self._follows_ephemeris(field)):
            raise InputError(f"{what} moves with time. {remedy}")
        if not len(terms) or not np.isfinite(terms).all() or abs(terms[0, 1]) > np.pi / 2 + 1e-9:
            raise InputError(f"{what} is {terms.tolist()}, which is no position in radians. Correct the FIELD table.")
        return Direction(float(terms[0, 0] % (2 * np.pi)), float(terms[0, 1]), _FRAMES[str(frame).upper()])

    def _follows_ephemeris(self, field: int) -> bool:
        number = self._cell("FIELD", "EPHEMERIS_ID", field)
        return number >= 0 and any(Path(self.subtable("FIELD").name()).glob(f"EPHEM{number}_*"))

    def layout(self, description: int) -> Layout:
        if description not in self._layouts:
            window = self.spectral_window(description)
            frequencies = np.ravel(self._cell("SPECTRAL_WINDOW", "CHAN_FREQ", window)).astype(float)
            widths = np.abs(np.nan_to_num(np.ravel(self._cell("SPECTRAL_WINDOW", "CHAN_WIDTH", window)), posinf=0))
            frequencies = frequencies * self._unit_sizes(self.subtable("SPECTRAL_WINDOW"), "CHAN_FREQ", "Hz")[0]
            widths = widths * self._unit_sizes(self.subtable("SPECTRAL_WINDOW"), "CHAN_WIDTH", "Hz")[0]
            if not (np.isfinite(frequencies) & (frequencies > 0)).all() or len(widths) not in (1, len(frequencies)):
                raise InputError(
                    f"Spectral window {window} of {self.path} lacks a positive frequency and a width for each channel. "
                    "Correct its SPECTRAL_WINDOW table, or leave it out with data.windows."
                )
            frame = self._cell("SPECTRAL_WINDOW", "MEAS_FREQ_REF", window)
            polarization = self._cell("DATA_DESCRIPTION", "POLARIZATION_ID", description)
            codes = np.ravel(self._cell("POLARIZATION", "CORR_TYPE", polarization))
            self._layouts[description] = Layout(
                window,
                frequencies,
                np.broadcast_to(widths, frequencies.shape).astype(float),
                SPECTRAL_FRAMES[frame] if 0 <= frame < len(SPECTRAL_FRAMES) else "TOPOCENT",
                tuple(CORRELATION_NAMES.get(code, f"CORR_TYPE {code}") for code in codes),
            )
        return self._layouts[description]

    def spectral_window(self, description: int) -> int:
        return self._cell("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID", description)

    def keywords(self, column: str) -> dict[str, Any]:
        """Those of a column; none if the set has no such column."""
        return self.main.getcolkeywords(column) if column in self.columns else {}

    def applied_beam(self, column: str) -> AppliedBeam:
        keywords = self.keywords(column)
        stated = keywords.get("LOFAR_APPLIED_BEAM_MODE", "none")
        mode = _BEAM_MODES.get(str(stated).strip().lower().replace("_", "") or "none")
        if mode == "none":
            return AppliedBeam()
        try:
            record = keywords["LOFAR_APPLIED_BEAM_DIR"]
            ra, dec = (parse_quantity(f"{record[axis]['value']}{record[axis]['unit']}", "rad") for axis in ("m0", "m1"))
            if mode:
                return AppliedBeam(mode, Direction(ra % (2 * np.pi), dec, _FRAMES[record["refer"].upper()]))
        except (KeyError, TypeError, ValueError):
            pass
        raise InputError(
            f"{column} of {self.path} has LOFAR_APPLIED_BEAM_MODE {stated!r}, but expected None, or else Full, "
            "ArrayFactor or Element with a J2000 LOFAR_APPLIED_BEAM_DIR. Correct those keywords of the column."
        )

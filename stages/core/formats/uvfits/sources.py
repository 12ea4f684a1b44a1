"""The sources of a UVFITS file as fields: those of its SU table, or the one that its header names."""

from typing import Any

import numpy as np

from facetflow.stages.core.formats.uvfits.file import UvfitsFile, text_of
from facetflow.stages.core.formats.uvfits.tables import PlainTable

_FRAME_COLUMN = "PhaseDir_Ref"


class Sources:
    """Fields count from 0, in the order of the sources' numbers."""

    def __init__(self, file: UvfitsFile) -> None:
        self._file, header = file, file.header
        self.warnings: list[str] = []
        tables = [table for table in file.tables("SU") if table.rows]
        epoch = header.get("EQUINOX", header.get("EPOCH", 0))
        self.numbers: np.ndarray | None = None  # ascending; None if all rows are of one source
        has_position = any(file.axes[name].value for name in ("RA", "DEC") if name in file.axes)
        if tables and (file.has("SOURCE") or (tables[-1].rows == 1 and not has_position)):
            order = np.argsort(tables[-1].columns["ID. NO."], kind="stable")
            columns = {name: column[order] for name, column in tables[-1].columns.items()}
            self.numbers = columns["ID. NO."] if file.has("SOURCE") else None
        elif "RA" in file.axes and "DEC" in file.axes:
            stated = {"SOURCE": str(header.get("OBJECT", "")), "RAOBS": header.get("OBSRA", 0)}
            stated |= {"DECOBS": header.get("OBSDEC", 0), "RAEPO": file.axes["RA"].value}
            columns = {name: np.array([cell]) for name, cell in (stated | {"DECEPO": file.axes["DEC"].value}).items()}
        else:
            raise file.refusal("has neither a source table nor RA and DEC axes", "Write it again.")
        count = len(columns["SOURCE"])
        phase, pointing = (
            np.radians([np.ravel(columns.get(name + end, np.zeros(count))).astype(float) for name in ("RA", "DEC")]).T
            for end in ("EPO", "OBS")
        )
        pointing = np.where(pointing.any(axis=1, keepdims=True), pointing, phase)  # zeros stand for the same
        frames = [self._frame(own or epoch) for own in np.ravel(columns.get("EPOCH", np.zeros(count))).tolist()]
        directions = {"PHASE_DIR": phase, "DELAY_DIR": pointing, "REFERENCE_DIR": pointing}
        self.table = PlainTable(
            {"NAME": list(map(text_of, columns["SOURCE"])), _FRAME_COLUMN: frames, **directions},
            {name: {"MEASINFO": {"VarRefCol": _FRAME_COLUMN}} for name in directions},
        )
        # (field, IF) Hz: each source may be tuned to its own velocity.
        offsets = columns.get("FREQOFF", np.zeros(count)).astype(float).reshape(count, -1)
        self.frequency_offsets = np.broadcast_to(offsets, (count, file.axes["IF"].length))

    def _frame(self, epoch: Any) -> str:
        """A name that is not known makes the field one that cannot be imaged."""
        header = self._file.header
        system = str(header.get("PHSFRAME") or header.get("RADESYS") or "").strip().upper()
        year = float(str(epoch).strip().upper().lstrip("JB") or 0)
        if system not in ("", "FK4", "FK5"):
            return system
        if not year and not system and not self.warnings:
            self.warnings.append(f"{self._file.path} states no equinox, so its positions are taken as J2000.")
        year = year or (1950 if system == "FK4" else 2000)
        return {1950.0: "B1950", 2000.0: "J2000"}.get(year, f"of equinox {year:g}" if year > 0 else "of date")

    def of(self, parameters: dict[str, np.ndarray]) -> np.ndarray:
        """(group,) fields."""
        if self.numbers is None:
            if "SOURCE" in parameters and parameters["SOURCE"].max() > max(1, parameters["SOURCE"].min()):
                raise self._file.damaged("its data name several sources, but it has no SU table")
            return np.zeros(len(parameters["UU"]), np.int32)
        numbers = np.rint(parameters["SOURCE"])
        fields = np.minimum(np.searchsorted(self.numbers, numbers), len(self.numbers) - 1)
        if len(self.numbers) > 1 and len(unknown := numbers[self.numbers[fields] != numbers]):
            raise self._file.damaged(f"its data name source {unknown[0]:g}, which its SU table lacks")
        return fields.astype(np.int32)

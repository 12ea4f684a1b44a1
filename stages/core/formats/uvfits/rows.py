"""The groups of a UVFITS file as the main table of a Measurement Set: one row for each IF of each group.

The signs of UVW and of the phases are those of a Measurement Set already. A weight that is not positive is a flag.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from facetflow.stages.core.formats.uvfits.antennas import Antennas
from facetflow.stages.core.formats.uvfits.file import UvfitsFile
from facetflow.stages.core.formats.uvfits.sources import Sources
from facetflow.stages.core.formats.uvfits.windows import Windows
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT

_TYPES = dict.fromkeys(("TIME", "INTERVAL", "UVW"), "double")
_TYPES |= dict.fromkeys(("ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER"), "int")
_SAMPLE_TYPES = {"DATA": "complex", "FLAG": "boolean", "WEIGHT_SPECTRUM": "float"}
_MJD_ZERO = 2400000.5  # as a Julian date
_SCAN_GAP = 300.0  # seconds; as CASA's importuvfits has it
_GROUPS_AT_ONCE = 1 << 16
_LONGEST_SECONDS = 5.0  # of a baseline: four times as far as the Moon


class _Latest:
    """Keeps the latest result of a function of rows, since their columns are asked for one after another."""

    def __init__(self, function: Callable[[np.ndarray], dict[str, np.ndarray]]) -> None:
        self._function = function
        self._kept: tuple[np.ndarray, dict[str, np.ndarray]] = np.zeros(0, int), {}

    def __call__(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        if not np.array_equal((kept := self._kept)[0], rows):  # another thread may replace it meanwhile
            self._kept = kept = rows, self._function(rows)
        return kept[1]


class MainTable:
    """Has those methods of casacore's tables that reading a set uses. Rows must be asked for in ascending order."""

    def __init__(self, file: UvfitsFile, antennas: Antennas, sources: Sources, windows: Windows) -> None:
        self._file, self._antennas, self._sources, self._windows = file, antennas, sources, windows
        self._bands = file.axes["IF"].length
        self._coordinates, self._samples = _Latest(self._read_coordinates), _Latest(self._read_samples)

    def name(self) -> str:
        return str(self._file.path)

    def partnames(self, recursive: bool) -> list[str]:
        return [self.name()]

    def nrows(self) -> int:
        return self._file.groups * self._bands

    def colnames(self) -> list[str]:
        return [*_TYPES, *_SAMPLE_TYPES]

    def coldatatype(self, column: str) -> str:
        return (_TYPES | _SAMPLE_TYPES)[column]

    def isscalarcol(self, column: str) -> bool:
        return column in _TYPES and column != "UVW"

    def iscelldefined(self, column: str, row: int) -> bool:
        return True

    def getdminfo(self, column: str) -> dict[str, Any]:
        return {"TYPE": "UVFITS", "SEQNR": 0}

    def keywordnames(self) -> list[str]:
        return []

    def getcolkeywords(self, column: str) -> dict[str, Any]:
        if column != "DATA":
            return {}
        unit = str(self._file.header.get("BUNIT", "")).strip()
        # AIPS leaves UNCALIB on calibrated data.
        keywords = {"UNIT": "" if unit.upper() == "UNCALIB" else unit}
        return keywords | {"pol_convention": str(self._file.header.get("POLCONV", "")).strip().lower()}

    def getcell(self, column: str, row: int) -> Any:
        return self.read(column, np.array([row]))[0]

    def getcol(self, column: str, start: int = 0, count: int = -1) -> np.ndarray:
        return self.read(column, np.arange(start, start + count if count >= 0 else self.nrows()))

    def getcolnp(self, column: str, buffer: np.ndarray, start: int, count: int) -> None:
        buffer[...] = self.getcol(column, start, count)

    def selectrows(self, rows: Sequence[int]) -> "SomeRows":
        return SomeRows(self, np.array(rows))

    def read(self, column: str, rows: np.ndarray) -> np.ndarray:
        if column in _SAMPLE_TYPES:
            return self._samples(rows)[column]
        columns = self._coordinates(rows)
        if column == "SCAN_NUMBER":
            return np.searchsorted(self._scan_starts, columns["TIME"], "right").astype(np.int32)
        return np.full(len(rows), self._usual_interval) if column not in columns else columns[column]

    def _read_samples(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        values = self._file.values(*np.divmod(rows, self._bands))
        weight = values[..., 2] if values.shape[-1] == 3 else np.ones(values.shape[:-1], np.float32)
        data = np.ascontiguousarray(values[..., :2]).view(np.complex64)[..., 0]
        return {"DATA": data, "FLAG": ~(weight > 0), "WEIGHT_SPECTRUM": np.abs(weight)}

    def _read_coordinates(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        groups, places = np.unique(rows // self._bands, return_inverse=True)
        columns = {name: values[places] for name, values in self._of_groups(groups).items()}
        columns["DATA_DESC_ID"] = (columns["DATA_DESC_ID"] + rows % self._bands).astype(np.int32)
        return columns

    def _of_groups(self, groups: np.ndarray) -> dict[str, np.ndarray]:
        parameters = self._file.parameters(groups)
        seconds = np.column_stack([parameters[name] for name in ("UU", "VV", "WW")])
        if len(groups) > 1 and np.mean(np.abs(seconds).max(axis=1) > _LONGEST_SECONDS) > 0.5:
            raise self._file.refusal("has u, v and w too large to be in seconds, as they must be", "Write it again.")
        fields, (first, second) = self._sources.of(parameters), self._antennas.of(parameters)
        columns = {"TIME": (parameters["DATE"] - _MJD_ZERO) * 86400, "UVW": seconds * SPEED_OF_LIGHT}
        columns |= {"ANTENNA1": first, "ANTENNA2": second, "FIELD_ID": fields}
        columns["DATA_DESC_ID"] = self._windows.first_of(parameters, fields)
        return columns | ({"INTERVAL": parameters["INTTIM"]} if "INTTIM" in parameters else {})

    def _in_turn(self) -> Iterator[dict[str, np.ndarray]]:
        for start in range(0, self._file.groups, _GROUPS_AT_ONCE):
            yield self._of_groups(np.arange(start, min(start + _GROUPS_AT_ONCE, self._file.groups)))

    @cached_property
    def _usual_interval(self) -> float:
        """The median step along a baseline, for a file that does not state it. 0 if there is only one time."""
        for columns in self._in_turn():
            order = np.lexsort((columns["TIME"], columns["ANTENNA2"], columns["ANTENNA1"]))
            time, first, second = (np.diff(columns[name][order]) for name in ("TIME", "ANTENNA1", "ANTENNA2"))
            if len(steps := time[(first == 0) & (second == 0) & (time > 0)]):
                return float(np.median(steps))
        return 0.0

    @cached_property
    def _scan_starts(self) -> np.ndarray:
        """Times. Scans count from 1, and one ends at a change of source or at a long gap."""
        pairs = [np.unique(columns["TIME"] + 1j * columns["FIELD_ID"]) for columns in self._in_turn()]
        distinct = np.unique(np.concatenate([np.zeros(0, complex), *pairs]))
        times, first = np.unique(distinct.real, return_index=True)
        fields = distinct.imag[first]  # the lowest, where subarrays observe several at once
        return times[(np.diff(times, prepend=-np.inf) > _SCAN_GAP) | (np.diff(fields, prepend=-1) != 0)]


class SomeRows:
    def __init__(self, table: MainTable, rows: np.ndarray) -> None:
        self._table, self._rows = table, rows

    def getcol(self, column: str, start: int, count: int) -> np.ndarray:
        return self._table.read(column, self._rows[start : start + count])

    def getcolnp(self, column: str, buffer: np.ndarray, start: int, count: int) -> None:
        buffer[...] = self.getcol(column, start, count)

"""The antennas of a UVFITS file, from its AN tables: one for each subarray."""

from typing import Any

import numpy as np

from facetflow.stages.core.formats.uvfits.file import Extension, UvfitsFile, text_of
from facetflow.stages.core.formats.uvfits.tables import PlainTable

_MOUNTS = ("alt-az", "equatorial", "orbiting", "x-y", "alt-az+nasmyth-r", "alt-az+nasmyth-l")  # by MNTSTA
_GEOCENTRIC = 6e6  # metres; a position this far out is from the Earth's centre, whatever the array's centre is
_WIDE_CODE = 1 << 16  # MIRIAD and the MWA add this to BASELINE, and count 2048 to an antenna in place of 256
_MOST_NUMBERS = 1 << 16


class Antennas:
    """An antenna that several subarrays list, under one name and at one place, is one row."""

    def __init__(self, file: UvfitsFile) -> None:
        self._file = file
        tables = [table for table in file.tables("AN") if table.rows]
        if not tables:
            raise file.refusal("has no antenna table (AIPS AN)", "It may be cut short; copy or write it again.")
        known: dict[tuple[Any, ...], int] = {}
        columns: dict[str, list[Any]] = {"NAME": [], "POSITION": [], "MOUNT": [], "DISH_DIAMETER": []}
        self._rows: dict[tuple[int, int], int] = {}  # by subarray and number
        for table in tables:
            own, earlier = table.columns, dict(known)
            for place, position in enumerate(_positions(table)):
                name = text_of(own["ANNAME"][place])
                if (row := earlier.get(identity := (name, *position.round()))) is None:
                    known[identity] = row = len(columns["NAME"])
                    mount = int(own["MNTSTA"][place]) if "MNTSTA" in own else 0
                    diameter = float(own["DIAMETER"][place]) if "DIAMETER" in own else 0.0
                    cells = name, position, _MOUNTS[mount] if 0 <= mount < len(_MOUNTS) else "other", diameter
                    for column, cell in zip(columns.values(), cells):
                        column.append(cell)
                self._rows[table.version if len(tables) > 1 else 1, int(own["NOSTA"][place])] = row
        self._subarrays = len(tables)
        self.table = PlainTable(columns)

    def of(self, parameters: dict[str, np.ndarray]) -> np.ndarray:
        """(2, group): the rows of the table for both ends of each baseline."""
        if "ANTENNA1" in parameters and "ANTENNA2" in parameters:
            numbers = np.rint([parameters["ANTENNA1"], parameters["ANTENNA2"]])
            subarray = np.maximum(np.rint(parameters.get("SUBARRAY", 1)), 1)
        else:  # 256 first + second + (subarray - 1) / 100
            code = np.floor(parameters["BASELINE"] + 0.005)
            subarray = np.rint(100 * (parameters["BASELINE"] - code)) + 1
            numbers = np.where(code > _WIDE_CODE, np.divmod(code - _WIDE_CODE, 2048), np.divmod(code, 256))
        keys = np.nan_to_num((subarray if self._subarrays > 1 else 1) * _MOST_NUMBERS + numbers, posinf=0, neginf=0)
        distinct, places = np.unique(keys, return_inverse=True)
        rows = []
        for key in distinct.tolist():
            if (named := divmod(int(key), _MOST_NUMBERS)) not in self._rows:
                raise self._file.damaged(f"its data name antenna {named[1]}, which its AN table lacks")
            rows.append(self._rows[named])
        return np.array(rows, np.int32)[places].reshape(2, -1)


def _positions(table: Extension) -> np.ndarray:
    """(antenna, 3) ITRF metres. Offsets from an array's centre are stored with x in that centre's meridian."""
    centre = np.array([float(table.header.get(f"ARRAY{axis}", 0)) for axis in "XYZ"])
    stored = np.nan_to_num(table.columns["STABXYZ"].astype(float).reshape(-1, 3))
    longitude = np.arctan2(centre[1], centre[0])
    cos, sin = np.cos(longitude), np.sin(longitude)
    positions = centre + stored @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]
    positions = np.where(np.linalg.norm(stored, axis=1, keepdims=True) > _GEOCENTRIC, stored, positions)
    return positions * [1, -1, 1] if str(table.header.get("XYZHAND")).upper() == "LEFT" else positions

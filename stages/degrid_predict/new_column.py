"""Adds a column of visibilities to a Measurement Set, in a way that a full disk cannot spoil the set."""

import math
import shutil
import uuid
from pathlib import Path

import numpy as np
from casacore import tables

from facetflow.stages.core.formats.measurement_set.cells import Cells, pieces, tile_shape
from facetflow.stages.core.formats.measurement_set.table import CHUNK_ROWS, MeasurementSet
from facetflow.stages.core.runtime.errors import InputError


def cell_shapes(ms: MeasurementSet) -> set[tuple[int, int]]:
    descriptions = np.unique(np.concatenate([np.unique(chunk) for chunk in ms.chunks("DATA_DESC_ID")]))
    return {ms.layout(description).shape for description in descriptions.tolist()}


def column_bytes(ms: MeasurementSet, chosen: list[int] | None) -> int:
    """The size of the cells of some fields, or of all."""
    total = 0
    for descriptions, fields in zip(ms.chunks("DATA_DESC_ID"), ms.chunks("FIELD_ID")):
        found, rows = np.unique(
            descriptions if chosen is None else descriptions[np.isin(fields, chosen)], return_counts=True
        )
        total += 8 * sum(count * math.prod(ms.layout(each).shape) for each, count in zip(found.tolist(), rows.tolist()))
    return total


class NewColumn:
    """After a failed write casacore can leave table.dat naming files that it never wrote, and the set unreadable.

    So the old table.dat is kept until `settle`, which is to be called once the set has been closed.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._kept = path, path / "facetflow_table.dat"
        self._old_files = set(path.glob("table.f*"))
        self._state = "untouched"

    def add(self, ms: MeasurementSet, column: str, shapes: set[tuple[int, int]], keywords: dict[str, str]) -> None:
        """With a storage manager of its own. If there are several shapes, its cells are as yet undefined."""
        shutil.copy2(self._path / "table.dat", self._kept)
        self._state = "half made"
        mixed, cell = len(shapes) > 1, list(max(shapes))
        described = tables.makearrcoldesc(column, 0j, 2, [] if mixed else cell, valuetype="complex", keywords=keywords)
        manager = {
            "TYPE": "TiledShapeStMan" if mixed else "TiledColumnStMan",
            "NAME": f"Tiled_{uuid.uuid4().hex[:12]}",
            "SPEC": {"DEFAULTTILESHAPE": tile_shape(cell)},
        }
        ms.main.addcols(tables.maketabdesc(described), manager)
        ms.main.flush()
        self._state = "made"

    def settle(self) -> None:
        """Take the column away again if it is only half made, or has left the set unreadable."""
        if self._state == "half made" or (self._state == "made" and not self._opens()):
            self._kept.replace(self._path / "table.dat")
            for file in set(self._path.glob("table.f*")) - self._old_files:
                file.unlink()
        self._kept.unlink(missing_ok=True)

    def _opens(self) -> bool:
        try:
            MeasurementSet(self._path).close()
        except InputError:
            return False
        return True


def fill_with_zeros(ms: MeasurementSet, column: str) -> None:
    """Every row, since other programs cannot read a column in which other fields' cells are undefined."""
    for number, descriptions in enumerate(ms.chunks("DATA_DESC_ID")):
        for description in np.unique(descriptions).tolist():
            rows, layout = number * CHUNK_ROWS + np.flatnonzero(descriptions == description), ms.layout(description)
            for part in pieces(rows, layout):
                Cells(ms, rows[part]).put(column, np.zeros((len(rows[part]), *layout.shape), np.complex64))
    ms.main.flush()

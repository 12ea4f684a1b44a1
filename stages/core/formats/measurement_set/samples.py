"""Reads the selected samples of a set, and hashes all that it reads."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.ext.ingest import hash_rows
from facetflow.stages.core.formats.measurement_set.cells import Cells, ColumnReader, pieces
from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.formats.measurement_set.selection.rows import RowIndex
from facetflow.stages.core.formats.measurement_set.table import CHUNK_ROWS
from facetflow.stages.core.runtime.errors import InputError

_SIGMAS = ("SIGMA", "SIGMA_SPECTRUM")


@dataclass(frozen=True)
class Piece:
    """Arrays are (row, chan, corr) as stored, and last until the next piece is read."""

    positions: slice  # among the rows asked for
    data: np.ndarray  # complex64
    flag: np.ndarray
    weight: np.ndarray  # float32


class SampleReader:
    """`digest`, modulo 2^64, depends on the rows read and what they held, but not on their order or grouping."""

    def __init__(self, selection: Selection) -> None:
        self._selection, self._ms = selection, selection.ms
        self._readers: dict[str, tuple[int, ColumnReader]] = {}
        self.digest = 0

    def coordinates(self, index: RowIndex) -> tuple[np.ndarray, np.ndarray]:
        """UVW and INTERVAL of ascending rows."""
        uvw, interval = np.empty((len(index), 3)), np.empty(len(index))
        for start in range(0, len(index), CHUNK_ROWS):
            part = slice(start, start + CHUNK_ROWS)
            cells = Cells(self._ms, index.rows[part])
            uvw[part], interval[part] = cells.get("UVW"), cells.get("INTERVAL")
        for name, values in (vars(index) | {"UVW": uvw, "INTERVAL": interval}).items():
            self._hash(name, values, index.rows)
        return uvw, np.abs(np.nan_to_num(interval, posinf=0, neginf=0))

    def samples(self, description: int, rows: np.ndarray) -> Iterator[Piece]:
        """Of ascending rows of one DATA_DESC_ID."""
        layout = self._ms.layout(description)
        for positions in pieces(rows, layout):
            cells = Cells(self._ms, rows[positions])
            data = self._reader(self._selection.column, description).read_all(cells)
            flag, weight = self.flags(description, cells), self._weights(description, cells)
            for name, values in ("data", data), ("flag", flag), ("weight", weight):
                self._hash(name, values, cells.rows)
            data = data.astype(np.complex64, copy=False)
            yield Piece(positions, data, np.broadcast_to(flag, data.shape), np.broadcast_to(weight, data.shape))

    def flags(self, description: int, cells: Cells) -> np.ndarray:
        if "FLAG" not in self._ms.columns:
            return np.zeros((len(cells.rows), 1, 1), bool)
        return self._reader("FLAG", description).read(cells)[0]

    def _weights(self, description: int, cells: Cells) -> np.ndarray:
        column = self._selection.weight_column
        if column is None:
            return np.ones((len(cells.rows), 1, 1), np.float32)
        reader = self._reader(column, description)
        if column != "WEIGHT_SPECTRUM":
            values = reader.read_all(cells)
        else:
            values, unfilled = reader.read(cells)
            if unfilled is not None:
                if "WEIGHT" not in self._ms.columns:
                    raise InputError(f"{self._ms.path} has rows with no weights. Set data.weight_column to none.")
                by_row = self._reader("WEIGHT", description).read_all(Cells(self._ms, cells.rows[unfilled]))
                values[unfilled] = by_row if values.shape[2] > 1 else by_row.mean(2, keepdims=True)
        with np.errstate(all="ignore"):
            if column in _SIGMAS:
                values = np.where(values > 0, np.square(values, dtype=float) ** -1, 0)
            return values.astype(np.float32, copy=False)

    def _reader(self, column: str, description: int) -> ColumnReader:
        """One is kept for each column, so that buffers are reused but do not grow with the number of windows."""
        if column not in self._readers or self._readers[column][0] != description:
            layout, row = self._ms.layout(description), self._selection.scan.census[description].first_row
            exact = column == self._selection.column
            self._readers[column] = description, ColumnReader(self._ms, column, layout, row, exact)
        return self._readers[column][1]

    def _hash(self, name: str, values: np.ndarray, rows: np.ndarray) -> None:
        cells = np.ascontiguousarray(values).reshape(len(rows), -1).view(np.uint8)
        self.digest += hash_rows(cells, np.ascontiguousarray(rows), zlib.crc32(name.encode()))

"""Reads and writes the cells of chosen rows, a cache-sized piece at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from facetflow.stages.core.formats.measurement_set.table import Layout, MeasurementSet
from facetflow.stages.core.runtime.errors import InputError

_PIECE_VALUES = 1 << 18
_TILE_VALUES = 1 << 15
_DTYPES = {"boolean": "?", "float": "f4", "double": "f8", "complex": "c8", "dcomplex": "c16"}
PER_CORRELATION = ("WEIGHT", "SIGMA")


def pieces(rows: np.ndarray, layout: Layout) -> Iterator[slice]:
    """Cuts ascending row numbers into pieces, and where runs of adjacent rows are long, into those as well."""
    length = max(1, _PIECE_VALUES // max(16, layout.shape[0] * layout.shape[1]))
    breaks = np.flatnonzero(np.diff(rows) != 1) + 1
    edges = [0, *(breaks.tolist() if len(breaks) * length < 8 * len(rows) else ()), len(rows)]
    for start, end in itertools.pairwise(edges):
        count, parts = end - start, max(1, round((end - start) / length))
        yield from (slice(start + count * part // parts, start + count * (part + 1) // parts) for part in range(parts))


def tile_shape(cell: Sequence[int]) -> np.ndarray:
    """Whole cells of some rows, in casacore's order of axes, for a new column."""
    return np.array([*cell[::-1], max(1, _TILE_VALUES // math.prod(cell))], np.int32)


class Cells:
    """Ascending rows of a set whose cells all have one shape."""

    def __init__(self, ms: MeasurementSet, rows: np.ndarray) -> None:
        self.ms, self.rows = ms, rows
        adjacent = rows[-1] - rows[0] == len(rows) - 1
        self._table = ms.main if adjacent else ms.main.selectrows(rows.tolist())
        self._start = int(rows[0]) if adjacent else 0

    def get(self, column: str) -> np.ndarray:
        return self._table.getcol(column, self._start, len(self.rows))

    def fill(self, column: str, buffer: np.ndarray) -> None:
        self._table.getcolnp(column, buffer, self._start, len(self.rows))

    def put(self, column: str, values: np.ndarray) -> None:
        self._table.putcol(column, values, self._start, len(self.rows))


def stored_shape(ms: MeasurementSet, column: str, row: int) -> tuple[int, ...] | None:
    """The shape of one cell; None if it holds nothing."""
    if column not in ms.columns or not ms.main.iscelldefined(column, row):
        return None
    shape = np.shape(ms.main.getcell(column, row))
    return None if 0 in shape else shape


def broadcastable(column: str, shape: tuple[int, ...], layout: Layout) -> tuple[int, int] | None:
    """How cells of weights or flags spread over (chan, corr), where they lack an axis; None if they do not fit."""
    channels, correlations = layout.shape
    if len(shape) < 2:
        length = shape[0] if shape else 1
        by_channel = length == channels and not (column in PER_CORRELATION and length == correlations)
        shape = (length, 1) if by_channel else (1, length)
    return (shape[0], shape[1]) if shape[:-1] in ((1,), (channels,)) and shape[1] in (1, correlations) else None


class ColumnReader:
    """Reads one column of one DATA_DESC_ID into a buffer that the next read reuses."""

    def __init__(self, ms: MeasurementSet, column: str, layout: Layout, row: int, exact: bool = False) -> None:
        """`row` shows the cells' shape, which if `exact` must be that of the layout."""
        self.column = column
        self._stored = stored_shape(ms, column, row) or layout.shape
        if ms.main.isscalarcol(column):
            self._stored = ()
        shape = broadcastable(column, self._stored, layout)
        if shape is None or (exact and shape != layout.shape):
            raise InputError(
                f"{column} of {ms.path} has cells of shape {self._stored} in row {row}, but spectral window "
                f"{layout.spectral_window} has {layout.shape[0]} channels and {layout.shape[1]} correlations. "
                "Choose another column, or make the set again."
            )
        self.shape = shape
        self._buffer = np.empty((0, *self._stored), _DTYPES[ms.main.coldatatype(column)])

    def read(self, cells: Cells) -> tuple[np.ndarray, np.ndarray | None]:
        """(row, chan or 1, corr or 1) values, and the positions of the cells that hold nothing, if there are any."""
        count = len(cells.rows)
        if len(self._buffer) < count:
            self._buffer = np.empty((count, *self._stored), self._buffer.dtype)
        values, unfilled = self._buffer[:count], None
        try:
            cells.fill(self.column, values)
        except RuntimeError:
            filled = np.array([cells.ms.main.iscelldefined(self.column, row) for row in cells.rows.tolist()])
            if filled.all():
                raise
            unfilled = np.flatnonzero(~filled)
            values[unfilled] = 0
            if filled.any():
                values[filled] = Cells(cells.ms, cells.rows[filled]).get(self.column)
        return values.reshape(count, *self.shape), unfilled

    def read_all(self, cells: Cells) -> np.ndarray:
        """As `read`, for a column in which every cell must be filled."""
        values, unfilled = self.read(cells)
        if unfilled is not None:
            raise InputError(
                f"{self.column} of {cells.ms.path} holds nothing in row {cells.rows[unfilled[0]]}. "
                "Choose a column that has been filled, or fill this one."
            )
        return values

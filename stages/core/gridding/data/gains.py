"""The product of a chunk's Jones factors for a few facets, on the coarsest grid that holds it exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from facetflow.ext.gridder_baseline import LANES
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.maths.dispersion import angle_at
from facetflow.stages.core.maths.matrices import multiply, rotation
from facetflow.stages.core.products.jones import JonesFactor


@dataclass(frozen=True)
class GainTable:
    values: np.ndarray  # (slot, antenna, cell, entry, re or im, lane) float32; all 0 where there is no solution
    slot: np.ndarray  # (row,) int32
    antenna1: np.ndarray  # (row,) int32
    antenna2: np.ndarray  # (row,) int32
    cell: np.ndarray  # (chan,) int32

    def of_hands(self, hands: tuple[int, int] | None) -> "GainTable":
        """With row i of the first antenna's matrix, and row j of the second's, as their gains. None changes nothing.

        The first term of its Mueller column is entry (i, j) of J_p J_q^H; for full matrices, half of that.
        """
        if hands is None:
            return self
        width = self.values.shape[3] // 2
        values = np.concatenate([self.values[:, :, :, width * hand : width * (hand + 1)] for hand in hands], axis=1)
        return replace(self, values=values, antenna2=self.antenna2 + np.int32(self.values.shape[1]))


class ChunkGains:
    """Finds once the time slots, antennas and frequency cells in which all of a chunk's factors are constant."""

    def __init__(self, chunk: Chunk) -> None:
        self._factors, self._feeds = chunk.jones, chunk.feeds
        self._stored = [factor.values[...] for factor in chunk.jones]
        self._times, self.slot = _cells(chunk.time, [factor.time_edges for factor in chunk.jones])
        per_channel = any(factor.law != "matrix" for factor in chunk.jones)
        frequency_edges = [chunk.frequencies] if per_channel else [factor.frequency_edges for factor in chunk.jones]
        self._frequencies, self._cell = _cells(chunk.frequencies, frequency_edges)

        present = np.flatnonzero(np.bincount(np.concatenate([chunk.antenna1, chunk.antenna2])))
        kind = np.zeros_like(present)
        for factor in chunk.jones:  # antennas are of one kind if they have the same place in every factor
            kind = np.unique(kind * factor.values.shape[3] + factor.antenna_index[present], return_inverse=True)[1]
        first = np.unique(kind, return_index=True)[1]
        place = np.zeros(present[-1] + 1, np.int32)
        place[present] = kind
        self._antennas, self._antenna1, self._antenna2 = present[first], place[chunk.antenna1], place[chunk.antenna2]
        self._indices = [self._index(factor) for factor in chunk.jones]
        self.cells = len(self._frequencies)
        self.nbytes = len(self._times) * len(first) * self.cells * chunk.jones_entries * LANES * 8

    def table(self, facets: Sequence[int]) -> GainTable:
        shape, distinct = (len(self._times), len(self._antennas), len(self._frequencies)), list(dict.fromkeys(facets))
        lanes = [distinct.index(facet) for facet in facets]
        factors = (self._evaluate(position, distinct) for position in range(len(self._factors)))
        product = reduce(multiply, factors) if self._factors else np.ones((len(distinct), *shape, 1), np.complex64)
        if not np.isfinite(product).all():
            product[~np.isfinite(product).all(axis=-1)] = 0
        parts = np.ascontiguousarray(product).view(np.float32).reshape(len(distinct), -1)
        table = np.zeros((parts.shape[1], LANES), np.float32)
        table[:, : len(lanes)] = parts[lanes].T
        return GainTable(table.reshape(*shape, -1, 2, LANES), self.slot, self._antenna1, self._antenna2, self._cell)

    def indices(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The fields that make a table serve only these rows."""
        return {"slot": self.slot[rows], "antenna1": self._antenna1[rows], "antenna2": self._antenna2[rows]}

    def _index(self, factor: JonesFactor) -> np.ndarray:
        """(slot, antenna, cell): into one direction of the factor, flattened."""
        slots = np.searchsorted(factor.time_edges, self._times, "right")
        cells = np.searchsorted(factor.frequency_edges, self._frequencies, "right")
        _, _, frequencies, antennas, _ = factor.values.shape
        return (slots[:, None, None] * frequencies + cells) * antennas + factor.antenna_index[self._antennas, None]

    def _evaluate(self, position: int, facets: list[int]) -> np.ndarray:
        """(facet, slot, antenna, cell, entry) complex64"""
        factor, stored, index = self._factors[position], self._stored[position], self._indices[position]
        values = np.empty((len(facets), *index.shape, stored.shape[-1]), stored.dtype)
        for direction, out in zip(factor.direction_index[facets].tolist(), values):
            out[...] = stored[direction].reshape(-1, stored.shape[-1]).take(index, 0)
        return _as_matrices(factor.law, values, self._frequencies, self._feeds)


def within_slots(tracks: np.ndarray, slot: np.ndarray) -> np.ndarray:
    """The tracks, (row,), cut wherever the time slot changes. Negative numbers stay negative."""
    return tracks * (int(slot.max(initial=0)) + 1) + slot


def gains_at(
    factor: JonesFactor,
    times: np.ndarray,
    frequencies: np.ndarray,
    antennas: np.ndarray,
    feeds: str,
    facets: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """(facet, sample, entry) complex64, for samples of one time, frequency and antenna each."""
    slots = np.searchsorted(factor.time_edges, times, "right")
    cells = np.searchsorted(factor.frequency_edges, frequencies, "right")
    directions, inverse = np.unique(factor.direction_index[facets], return_inverse=True)
    values = factor.values[...][directions[:, None], slots, cells, factor.antenna_index[antennas]]
    return _as_matrices(factor.law, values, frequencies, feeds)[inverse]


def _as_matrices(law: str, values: np.ndarray, frequencies: np.ndarray, feeds: str) -> np.ndarray:
    """`values` are (..., frequency, entry)."""
    if law == "matrix":
        return values.astype(np.complex64, copy=False)
    turns = values * angle_at(law, np.array(1 / (2 * np.pi)), frequencies)[:, None]
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    if law == "rotationmeasure":
        return rotation(angle[..., 0], feeds)
    return np.cos(angle) + 1j * np.sin(angle)


def _cells(values: np.ndarray, edges: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One value from each occupied cell of the merged edges, and the cell of every value."""
    merged = np.sort(np.concatenate([np.zeros(0), *edges]))
    cell = np.searchsorted(merged, values, "right")
    example = np.full(len(merged) + 1, np.nan)
    example[cell] = values
    occupied = ~np.isnan(example)
    return example[occupied], (np.cumsum(occupied, dtype=np.int32) - 1)[cell]

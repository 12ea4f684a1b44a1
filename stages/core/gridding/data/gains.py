"""The product of a chunk's Jones factors for a few facets, on the coarsest grid that holds it exactly."""

from collections.abc import Sequence
from dataclasses import dataclass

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


class ChunkGains:
    """Finds once the time slots, antennas and frequency cells in which all of a chunk's factors are constant."""

    def __init__(self, chunk: Chunk) -> None:
        self._factors, self._feeds = chunk.jones, chunk.feeds
        self._stored = [factor.values[...] for factor in chunk.jones]
        self._times, self._slot = _cells(chunk.time, [factor.time_edges for factor in chunk.jones])
        per_channel = any(factor.law != "matrix" for factor in chunk.jones)
        frequency_edges = [chunk.frequencies] if per_channel else [factor.frequency_edges for factor in chunk.jones]
        self._frequencies, self._cell = _cells(chunk.frequencies, frequency_edges)

        present = np.flatnonzero(np.bincount(np.concatenate([chunk.antenna1, chunk.antenna2])))
        kinds = np.array([np.zeros_like(present), *(factor.antenna_index[present] for factor in chunk.jones)])
        _, first, kind = np.unique(kinds, axis=1, return_index=True, return_inverse=True)
        place = np.zeros(present[-1] + 1, np.int32)
        place[present] = kind.ravel()
        self._antennas, self._antenna1, self._antenna2 = present[first], place[chunk.antenna1], place[chunk.antenna2]
        self.nbytes = len(self._times) * len(first) * len(self._frequencies) * chunk.jones_entries * LANES * 8

    def table(self, facets: Sequence[int]) -> GainTable:
        shape = (len(self._times), len(self._antennas), len(self._frequencies))
        distinct, lanes = np.unique(facets, return_inverse=True)
        product = np.ones((len(distinct), *shape, 1), np.complex64)
        for position, factor in enumerate(self._factors):
            values = self._evaluate(factor, self._stored[position], distinct)
            product = multiply(product, values) if position else values
        if not np.isfinite(product).all():
            product[~np.isfinite(product).all(axis=-1)] = 0
        parts = np.ascontiguousarray(product).view(np.float32).reshape(len(distinct), -1)
        table = np.zeros((parts.shape[1], LANES), np.float32)
        table[:, : len(lanes)] = parts[lanes].T
        return GainTable(table.reshape(*shape, -1, 2, LANES), self._slot, self._antenna1, self._antenna2, self._cell)

    def _evaluate(self, factor: JonesFactor, stored: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """(facet, slot, antenna, cell, entry) complex64"""
        slots = np.searchsorted(factor.time_edges, self._times, "right")
        cells = np.searchsorted(factor.frequency_edges, self._frequencies, "right")
        _, _, frequencies, antennas, entries = stored.shape
        index = (slots[:, None, None] * frequencies + cells) * antennas + factor.antenna_index[self._antennas, None]
        values = np.stack([stored[d].reshape(-1, entries).take(index, 0) for d in factor.direction_index[facets]])
        return _as_matrices(factor.law, values, self._frequencies, self._feeds)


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

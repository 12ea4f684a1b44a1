"""How the rows of a set are cut into blocks.

The gridder averages along each baseline's track inside a block, so a block spans many dumps. A set is first cut into
stretches of time, and each stretch is then sorted by baseline and cut between baselines.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.formats.measurement_set.cells import Cells
from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.formats.measurement_set.selection.rows import Census, RowIndex
from facetflow.stages.core.products.visibilities import BLOCK_SAMPLES

LEAST_DUMPS = 64
BLOCK_ROWS = 1 << 19  # with few channels, it is the coordinates that fill memory
STRETCH_ROWS = 1 << 22  # an array of over 360 antennas gets fewer dumps


@dataclass(frozen=True)
class Batch:
    """Blocks that are read together."""

    window: int
    index: RowIndex  # sorted by baseline and time
    edges: list[int]  # of the blocks, from 0 to len(index)
    field: int = -1  # as in Block


def plan_batches(selection: Selection, blocks_per_batch: int) -> Iterator[Batch]:
    """In order of time, so that a set in that order is read once from start to end."""
    stretches = []
    for number, window in enumerate(selection.windows):
        if census := selection.scan.census.get(window.description_id):
            block_rows = min(BLOCK_ROWS, max(1, BLOCK_SAMPLES // len(window.channels)))
            stretches += [(first, last, number, block_rows) for first, last in cut_in_time(census, block_rows)]
    for first, last, number, block_rows in sorted(stretches):
        stretch = selection.scan.between(selection.windows[number].description_id, first, last)
        for field, index in _by_field(selection, stretch):
            order = np.lexsort((index.time, index.antenna2, index.antenna1))
            changes = (np.diff(index.antenna1[order]) != 0) | (np.diff(index.antenna2[order]) != 0)
            edges = cut_between_baselines(np.flatnonzero(changes) + 1, len(index), block_rows)
            for start in range(0, len(edges) - 1, blocks_per_batch):
                own = edges[start : start + blocks_per_batch + 1]
                yield Batch(number, index[order[own[0] : own[-1]]], [edge - own[0] for edge in own], field)


def _by_field(selection: Selection, index: RowIndex) -> Iterator[tuple[int, RowIndex]]:
    """Each pointing of a mosaic has its own beam and phase centre, and so its own blocks."""
    if len(set(selection.uvw_directions.values())) == 1:
        yield -1, index
        return
    index = index[np.argsort(index.rows)]
    fields = Cells(selection.ms, index.rows).get("FIELD_ID")
    yield from ((field, index[fields == field]) for field in np.unique(fields).tolist())


def cut_in_time(census: Census, block_rows: int) -> Iterator[tuple[float, float]]:
    """The first and last time of each stretch. One ends at a gap between scans if there is one near."""
    times, before = census.times, np.concatenate([[0], np.cumsum(census.rows_at)])
    wanted = min(max(LEAST_DUMPS * len(census.baselines), block_rows), STRETCH_ROWS)
    most = min(1.5 * wanted, STRETCH_ROWS)
    steps = np.diff(times)
    gaps = np.flatnonzero(steps > 1.5 * np.median(steps)) + 1 if len(steps) else np.zeros(0, int)
    start = 0
    while start < len(times):
        end = max(start + 1, int(np.searchsorted(before, before[start] + wanted, "right")) - 1)
        rows_to_gap = before[gaps] - before[start]
        near = np.flatnonzero((rows_to_gap >= 0.6 * wanted) & (rows_to_gap <= most))
        if before[-1] - before[start] <= most:
            end = len(times)
        elif len(near):
            end = gaps[near[np.abs(rows_to_gap[near] - wanted).argmin()]]
        yield times[start], times[end - 1]
        start = end


def cut_between_baselines(starts: np.ndarray, rows: int, block_rows: int) -> list[int]:
    """Edges of nearly equal blocks of about `block_rows` at most. `starts` are the rows where baselines start."""
    edges, most = [0], block_rows + block_rows // 16
    while (left := rows - edges[-1]) > most:
        even = edges[-1] + left / np.ceil(left / most)
        possible = starts[slice(*np.searchsorted(starts, [edges[-1], edges[-1] + most], "right"))]
        edges.append(int(possible[np.abs(possible - even).argmin()] if len(possible) else even))
    return [*edges, rows]

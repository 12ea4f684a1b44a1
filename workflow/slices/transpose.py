"""From visibilities stored row by row to the same stored channel by channel."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.products.bulk import Bulk, Pieces
from facetflow.stages.core.products.by_channel import ByChannel
from facetflow.stages.core.products.visibilities import Block, Probes, Visibilities
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map

JOINED_ROWS = 1 << 17  # one channel of fewer would cost the stages more in overhead than in work
SLAB_SAMPLES = 1 << 23  # turned at once, by one thread
_OF_ROWS = "rows", "antenna1", "antenna2", "time", "interval", "uvw"


def transpose(visibilities: Path, output: Path, threads: int) -> None:
    data, progress = Visibilities.read(visibilities), log.Progress()
    groups = _joinable(list(data.blocks))

    def blocks() -> Iterator[Block]:
        for done, group in enumerate(groups):
            progress(done / len(groups))
            yield _joined(group, len(data.observation.windows[group[0].window].frequencies), threads)

    ByChannel(blocks(), data.observation).write(output)


def _joinable(blocks: Sequence[Block]) -> list[list[Block]]:
    groups: dict[tuple[int, int], list[list[Block]]] = {}
    for block in blocks:
        alike = groups.setdefault((block.window, block.field), [[]])
        if alike[-1] and sum(one.time.shape[0] for one in [*alike[-1], block]) > JOINED_ROWS:
            alike.append([])
        alike[-1].append(block)
    return [group for alike in groups.values() for group in alike]


def _joined(group: Sequence[Block], channels: int, threads: int) -> Block:
    columns = {name: np.concatenate([getattr(block, name)[...] for block in group]) for name in _OF_ROWS}
    order = np.lexsort([columns[name] for name in ("time", "antenna2", "antenna1")])
    first, lengths = group[0], [block.time.shape[0] for block in group]

    def turned(arrays: Sequence[Bulk | None]) -> Pieces | None:
        is_absent = all(array is None for array in arrays)
        return None if is_absent else _turned(arrays, lengths, order, channels, threads)

    changed: dict[str, Any] = {name: column[order] for name, column in columns.items()}
    changed |= {name: turned([getattr(block, name) for block in group]) for name in ("weight", "cross_flags")}
    changed["values"] = {letter: turned([block.values[letter] for block in group]) for letter in first.values}
    if probes := [block.probes for block in group if block.probes]:
        starts = np.cumsum([0, *lengths])
        rows = np.argsort(order)[np.concatenate([start + one.rows for start, one in zip(starts, probes)])]
        among, counts = np.argsort(rows), [len(one.rows) for one in probes]
        values: dict[str, Bulk] = {
            letter: _turned([one.values[letter] for one in probes], counts, among, channels, threads)
            for letter in probes[0].values
        }
        changed["probes"] = Probes(rows[among], values)
    return replace(first, **changed)


def _turned(
    arrays: Sequence[Bulk | None], lengths: Sequence[int], order: np.ndarray, channels: int, threads: int
) -> Pieces:
    """(chan, row): the rows of all `arrays`, taken in this order. One that is None counts as zeros."""
    dtype, step = next(array.dtype for array in arrays if array is not None), SLAB_SAMPLES // max(1, len(order)) or 1

    def slab(first: int) -> tuple[slice, np.ndarray]:
        chosen = slice(first, min(first + step, channels))
        values = np.zeros((chosen.stop - first, len(order)), dtype)
        for array, length, end in zip(arrays, lengths, np.cumsum(lengths)):
            if array is not None:
                values[:, end - length : end] = array[:, chosen].T
        return chosen, values.take(order, axis=1)

    return Pieces((channels, len(order)), dtype, ordered_map(slab, range(0, channels, step), threads, ahead=threads))

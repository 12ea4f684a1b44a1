"""The visibilities of one slice, as if ingest had selected no others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.products.by_channel import ByChannel
from facetflow.stages.core.products.visibilities import BLOCK_SAMPLES, Block, Observation, Visibilities, Window


class Channels:
    """One set, cut by frequency."""

    def __init__(self, path: Path) -> None:
        self._data = ByChannel.read(path)

    def between(self, low: float, high: float) -> Visibilities | None:
        """The channels from `low` up to but not including `high`. None if they have no usable sample."""
        observation = self._data.observation
        spans = [slice(*window.frequencies.searchsorted([low, high])) for window in observation.windows]
        kept = [number for number, span in enumerate(spans) if span.stop > span.start]
        blocks = (
            replace(part, window=kept.index(block.window))
            for block in self._data.blocks
            if block.window in kept
            for part in _channels_of(block, spans[block.window])
        )
        windows = [_narrowed(observation.windows[number], spans[number]) for number in kept]
        return _unless_empty(blocks, replace(observation, windows=windows))


class Times:
    """One set, cut by time."""

    def __init__(self, path: Path) -> None:
        self._data = Visibilities.read(path)
        self._spans = [(block.time[...].min(), block.time[...].max()) for block in self._data.blocks]

    def between(self, low: float, high: float) -> Visibilities | None:
        """The rows from `low` up to but not including `high`. None if there are none."""

        def inside(times: np.ndarray) -> np.ndarray:
            return np.flatnonzero((low <= times) & (times < high))

        blocks = (
            block.cut(rows)
            for block, (first, last) in zip(self._data.blocks, self._spans)
            if first < high and last >= low and len(rows := inside(block.time[...]))
        )
        observation = self._data.observation
        return _unless_empty(blocks, replace(observation, times=observation.times[inside(observation.times)]))


def _channels_of(block: Block, span: slice) -> Iterator[Block]:
    """From a block that is stored by channel. Rows that are flagged throughout are left out."""

    def by_row(arrays: Mapping[str, Bulk]) -> dict[str, Bulk]:
        return {letter: array[span].T for letter, array in arrays.items()}

    assert block.weight is not None
    turned = replace(
        block,
        weight=(weight := block.weight[span].T),
        values=by_row(block.values),
        cross_flags=None if block.cross_flags is None else block.cross_flags[span].T,
        probes=block.probes and replace(block.probes, values=by_row(block.probes.values)),
    )
    step = max(1, BLOCK_SAMPLES // weight.shape[1])
    for first in range(0, len(weight), step):
        if len(rows := first + np.flatnonzero(weight[first : first + step].any(1))):
            yield turned.cut(rows)


def _narrowed(window: Window, span: slice) -> Window:
    return replace(
        window, frequencies=window.frequencies[span], widths=window.widths[span], channels=window.channels[span]
    )


def _unless_empty(blocks: Iterator[Block], observation: Observation) -> Visibilities | None:
    first: Sequence[Block] = [block] if (block := next(blocks, None)) else []
    return Visibilities(chain(first, blocks), observation) if first else None

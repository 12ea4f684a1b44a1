"""The order in which a pass reads the blocks of data, and which of them a shard reads."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.dataset import BlockKey, WeightedDataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.products.visibilities import BLOCK_SAMPLES
from facetflow.stages.core.runtime.threads import ordered_map

_ROW_BYTES = 48  # of a row's coordinates
_LOADING_BYTES = 24 * BLOCK_SAMPLES  # a block is mapped, but sparsification and bad cross hands make copies
_LEAST_SHARED_BYTES = 1e9  # less is read in no time
_IMAGE_COST = 10  # transforming, writing and stitching a pixel once more costs as much as reading so many bytes


class Reader:
    """Blocks are mapped afresh for each use, so it is the system's cache that keeps one from being read twice."""

    def __init__(self, data: WeightedDataset, engine: Engine, values: bool) -> None:
        self._data, self._values = data, values
        self._threads = engine.threads_within(_LOADING_BYTES, 0.15)
        self._channels = {  # in each band; a channel of a band that was left out as empty has the band -1
            key: np.bincount(data.channel_bands(key) + 1, minlength=len(data.bands) + 1)[1:] for key in data.data.blocks
        }
        self.keys = sorted(self._channels, key=self._band_range)
        self._longest: dict[BlockKey, float] = {}
        self._letters = len(data.block(self.keys[0], True).values) if values and self.keys else 0

    def bands(self, keys: Sequence[BlockKey]) -> list[int]:
        return np.flatnonzero(sum(self._channels[key] for key in keys)).tolist()

    def samples(self, keys: Sequence[BlockKey], band: int | None = None) -> int:
        """Before sparsification, and whether usable or not."""
        chosen = slice(None) if band is None else band
        return sum(self._rows(key) * int(self._channels[key][chosen].sum()) for key in keys)

    def nbytes(self, keys: Sequence[BlockKey]) -> int:
        values = 8 * self._letters * self.samples(keys) // self._data.thinning
        return values + 4 * self.samples(keys) + _ROW_BYTES * sum(map(self._rows, keys))

    def keep_shard(self, shard: int, shards: int, pixels: int) -> bool:
        """Keeps only this shard's blocks, unless it is cheaper that all shards read all, each for some of the tiles."""
        parts = self._cut(self.keys, shards)
        extra_images = sum(len(self.bands(part)) for part in parts) - len(self.bands(self.keys))
        nbytes = self.nbytes(self.keys)
        if len(parts) < shards or nbytes < max(_LEAST_SHARED_BYTES, _IMAGE_COST * pixels * extra_images):
            return False
        self.keys = parts[shard]
        return True

    def clusters(self) -> list[list[BlockKey]]:
        """The smallest sets of blocks that have no band in common."""
        clusters: list[list[BlockKey]] = []
        reached = -1
        for key in self.keys:
            first, last = self._band_range(key)
            if first > reached:
                clusters.append([])
            clusters[-1].append(key)
            reached = max(reached, last)
        return clusters

    def instalments(self, keys: Sequence[BlockKey], nbytes: float) -> list[list[BlockKey]]:
        """The fewest equal parts of about this size or less."""
        return self._cut(keys, math.ceil(self.nbytes(keys) / nbytes))

    def coordinates(self) -> Iterator[Chunk]:
        """Of every band, without values: for planning."""
        return self._chunks(self.keys, None, 2 * BLOCK_SAMPLES, False)

    def trial_chunks(self) -> Iterator[Chunk]:
        """Of the block with the longest baseline, and of another. `coordinates` must have been gone through."""
        keys = [key for key in self.keys if key in self._longest]
        drawn = (
            [keys[np.random.default_rng(0).integers(len(keys))], max(keys, key=self._longest.__getitem__)]
            if keys
            else []
        )
        return self._chunks(list(dict.fromkeys(drawn)), None, 2 * BLOCK_SAMPLES, self._values)

    def chunks(self, keys: Sequence[BlockKey], band: int, samples: int) -> Iterator[Chunk]:
        """Whole baselines of one band, about so many samples at a time."""
        return self._chunks([key for key in keys if self._channels[key][band]], band, samples, self._values)

    def _chunks(self, keys: Sequence[BlockKey], band: int | None, samples: int, values: bool) -> Iterator[Chunk]:
        """None is empty."""

        def pieces(position: int) -> list[Chunk]:
            key = keys[position]
            whole, in_band = self._data.block(key, values), self._data.channel_bands(key)
            if band is not None and position + 1 < len(keys) and self._data.data.sparsify == 1:
                self._data.prefetch(keys[position + 1], "".join(whole.values))
            ranges = [
                chosen
                for number, count in enumerate(self._channels[key].tolist())
                if count and band in (None, number)
                for chosen in whole.channel_ranges(*(int(np.argmax(in_band == number)) + end for end in (0, count)))
            ]
            parts = [part.rows(rows) for part in map(whole.channels, ranges) for rows in part.row_ranges(samples)]
            if (parts := [part for part in parts if part.samples]) and key not in self._longest:
                self._longest[key] = whole.longest_baseline
            return parts

        return chain.from_iterable(ordered_map(pieces, range(len(keys)), self._threads, self._threads))

    def _cut(self, keys: Sequence[BlockKey], count: int) -> list[list[BlockKey]]:
        """At most so many runs of blocks, of about equal size."""
        sizes = np.array([self.nbytes([key]) + 1 for key in keys])
        numbers = ((np.cumsum(sizes) - sizes / 2) / sizes.sum() * count).astype(int)
        return [[key for key, own in zip(keys, numbers) if own == number] for number in np.unique(numbers)]

    def _rows(self, key: BlockKey) -> int:
        return self._data.data.blocks[key].time.shape[0]

    def _band_range(self, key: BlockKey) -> tuple[int, int]:
        bands = np.flatnonzero(self._channels[key]).tolist() or [0]
        return bands[0], bands[-1]

"""Weighs all blocks within the memory. Densities that do not fit together are taken in rounds, a few bands in each."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.options.data import WeightingOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.weigh.density import grid_shape
from facetflow.stages.weigh.samples import Samples
from facetflow.stages.weigh.schemes import Scheme, Weighed


def weigh_blocks(
    blocks: Sequence[Samples], options: WeightingOptions, threads: int, spare_bytes: int, scratch: Path
) -> Iterator[Weighed]:
    """One result for each block. `spare_bytes` is for densities beyond the first; `scratch` is a folder."""
    planes, progress = 1 + max(int(block.planes[-1]) for block in blocks), log.Progress()
    at_once = 1 + spare_bytes // (4 * math.prod(grid_shape(blocks)))
    rounds = [range(first, min(first + at_once, planes)) for first in range(0, planes, at_once)]

    def weigh_round(number: int) -> Iterator[tuple[int, Weighed]]:
        def report(share: float) -> None:
            progress((number + share) / len(rounds))

        own = {index: part for index, block in enumerate(blocks) if (part := block.within(rounds[number]))}
        parts = list(own.values())
        scheme = Scheme.for_samples(parts, len(rounds[number]), options, threads, lambda share: report(share / 2))
        for done, result in enumerate(zip(own, ordered_map(scheme.weigh, parts, threads)), 1):
            report(0.5 + 0.5 * done / len(own))
            yield result

    if len(rounds) == 1:
        yield from (result for _, result in weigh_round(0))
        return
    # The product holds whole blocks, so their parts wait on disk until the last round is done.
    waiting: list[list[tuple[int, Weighed]]] = [[] for _ in blocks]
    with tempfile.TemporaryFile(dir=scratch) as file:
        for number in range(len(rounds)):
            for index, result in weigh_round(number):
                assert result.weight is not None  # only natural weights are left as they are, and they have one plane
                waiting[index].append((file.tell(), replace(result, weight=None)))
                file.write(result.weight.data)
        for block, results in zip(blocks, waiting):
            rows, pieces = block.block.uvw.shape[0], []
            for position, result in results:
                file.seek(position)
                pieces.append(np.frombuffer(file.read(4 * rows * len(result.channel_sums)), np.float32))
            yield Weighed(
                np.hstack([piece.reshape(rows, -1) for piece in pieces]),
                np.concatenate([result.channel_sums for _, result in results]),
                np.concatenate([result.bad_cross_sums for _, result in results]),
                sum(result.beyond_nyquist for _, result in results),
            )

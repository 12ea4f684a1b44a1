"""The sum of the data weights in each cell of the uv plane. Cells are the inverse of the image's size."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.ext.density import add_density
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.weigh.samples import Samples

_STRIP_CELLS = 1 << 22
_RUNS_SAMPLED = 256  # of each block, to share out the work
_TASKS_PER_THREAD = 2


@dataclass(frozen=True)
class Density:
    """Samples are folded to v >= 0, and the grid ends where they do."""

    root: np.ndarray  # (plane, v, u) float32 square roots, whose range holds any sum of float32 weights
    total: np.ndarray  # (plane,) sum of W
    total_of_squares: np.ndarray  # (plane,) sum of W^2


def grid_shape(blocks: Sequence[Samples]) -> tuple[int, int]:
    farthest = np.max([block.largest_uv * [scale[-1] for scale in block.scales[:2]] for block in blocks], axis=0)
    half_width, height = (np.minimum(farthest, np.divide(blocks[0].size, 2)).astype(int) + 2).tolist()
    return height, 2 * half_width + 1


def measure_density(blocks: Sequence[Samples], planes: int, threads: int, progress: Callable[[float], None]) -> Density:
    """Each task owns a strip of the grid and adds to it in a fixed order, so no lock or second grid is needed."""
    root = np.zeros((planes, *grid_shape(blocks)), np.float32)

    def fill(task: tuple[range, range]) -> np.ndarray:
        own_planes, lines = task
        target = root[own_planes.start : own_planes.stop, lines.start : lines.stop]
        strip, sums = np.zeros(target.shape), np.zeros((2, planes))
        for part in filter(None, (block.within(own_planes) for block in blocks)):
            add_density(part.block.uvw[...], part.v_ranges, part.weight, part.planes, *part.scales, strip, lines.start)
        np.sqrt(strip, out=target, casting="same_kind")
        sums[:, own_planes] = strip.sum(axis=(1, 2)), np.einsum("pvu,pvu->p", strip, strip)
        return sums

    strips, totals = _strips(blocks, root.shape, threads), np.zeros((2, planes))
    for done, sums in enumerate(ordered_map(fill, strips, threads, ahead=len(strips)), 1):
        totals += sums
        progress(done / len(strips))
    return Density(root, *totals)


def _strips(blocks: Sequence[Samples], shape: tuple[int, ...], threads: int) -> list[tuple[range, range]]:
    """Ranges of planes and of grid lines, none too large to hold, and narrow where the samples crowd."""
    planes, height, width = shape
    tasks = _TASKS_PER_THREAD * threads if threads > 1 else 1
    together = max(1, min(_STRIP_CELLS // (height * width), planes // tasks))
    groups = [range(first, min(first + together, planes)) for first in range(0, planes, together)]
    edges = {*range(0, height, max(1, _STRIP_CELLS // width)), height}
    if (parts := math.ceil(tasks / len(groups))) > 1:
        lines = [
            block.v_ranges[:: len(block.v_ranges) // _RUNS_SAMPLED + 1].mean(axis=1) * block.scales[1].mean()
            for block in blocks[:: len(blocks) // 1000 + 1]
        ]
        shares = np.quantile(np.concatenate(lines), np.arange(1, parts) / parts)
        edges |= set(np.minimum(shares, height).astype(int).tolist())
    return list(itertools.product(groups, itertools.starmap(range, itertools.pairwise(sorted(edges)))))

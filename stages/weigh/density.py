"""The sum of the data weights in each cell of the uv plane. Cells are the inverse of the image's size."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.ext.density import add_density
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map

_STRIP_CELLS = 1 << 22
_ROWS_SAMPLED = 256  # of each block, to share out the work


@dataclass(frozen=True)
class Samples:
    """One block, and how its channels fall on the uv plane."""

    uvw: Bulk  # (row, 3) metres
    weight: Bulk  # (row, chan)
    frequencies: np.ndarray  # (chan,) ascending
    size: tuple[int, int]  # of the image: width and height
    cell: float
    cross_flags: Bulk | None = None  # (row, chan)

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per channel: cells a metre in u and in v, and the Nyquist limit in metres."""
        turns_a_metre = self.cell * self.frequencies / SPEED_OF_LIGHT
        return self.size[0] * turns_a_metre, self.size[1] * turns_a_metre, 0.5 / turns_a_metre

    def largest_uv(self) -> np.ndarray:
        """The greatest |u| and |v|, in metres."""
        uvw = self.uvw[...]
        return np.array([np.abs(uvw[:, 0]).max(), np.abs(uvw[:, 1]).max()])


@dataclass(frozen=True)
class Density:
    """Samples are folded to v >= 0, and the grid ends where they do."""

    root: np.ndarray  # (v, u) float32 square roots, whose range holds any sum of float32 weights
    total: float  # sum of W
    total_of_squares: float  # sum of W^2


def measure_density(blocks: Sequence[Samples], threads: int) -> Density:
    """Each task owns a strip of the grid and adds to it in a fixed order, so no lock or second grid is needed."""
    farthest = np.max([block.largest_uv() * [scale[-1] for scale in block.scales[:2]] for block in blocks], axis=0)
    half_width, height = (np.minimum(farthest, np.divide(blocks[0].size, 2)).astype(int) + 2).tolist()
    root = np.zeros((height, 2 * half_width + 1), np.float32)

    def fill(lines: tuple[int, int]) -> np.ndarray:
        strip = np.zeros(root[slice(*lines)].shape)
        for block in blocks:
            add_density(block.uvw[...], block.weight[...], *block.scales, strip, lines[0])
        np.sqrt(strip, out=root[slice(*lines)], casting="same_kind")
        return np.array([strip.sum(), np.vdot(strip, strip)])

    strips, sums, progress = _strips(blocks, root.shape, threads), np.zeros(2), log.Progress()
    for done, part in enumerate(ordered_map(fill, strips, threads), 1):
        sums += part
        progress(done / len(strips) / 2)
    return Density(root, *sums.tolist())


def _strips(blocks: Sequence[Samples], shape: tuple[int, ...], threads: int) -> list[tuple[int, int]]:
    """Ranges of grid lines, none too large to hold, and narrow where the samples crowd."""
    height, width = shape
    edges = {*range(0, height, max(1, _STRIP_CELLS // width)), height}
    if threads > 1:
        lines = []
        for block in blocks[:: len(blocks) // 1000 + 1]:
            v = block.uvw[:, 1]
            lines.append(np.abs(v[:: len(v) // _ROWS_SAMPLED + 1]) * block.scales[1].mean())
        shares = np.quantile(np.concatenate(lines), np.arange(1, threads) / threads)
        edges |= set(np.minimum(shares, height).astype(int).tolist())
    return list(itertools.pairwise(sorted(edges)))

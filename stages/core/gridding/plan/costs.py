"""What a tile costs, from counts on a sample of the data. Nothing is timed, so a plan is the same on every run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import LANES, ChunkGains
from facetflow.stages.core.gridding.kernels.interpolation import channel_layouts, interpolation_rule
from facetflow.stages.core.gridding.kernels.kernel import kernel_for
from facetflow.stages.core.gridding.kernels.planes import planes_needed
from facetflow.stages.core.gridding.plan.tiles import Extent, Tile
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, ImageGrid

# Nanoseconds on one AVX2 core. Only their ratios matter.
_PER_SAMPLE = 12 / LANES
_PER_ROW = 200 / LANES
_PER_NODE, _PER_NODE_AND_PLANE = 25, 9
_PER_CELL_AND_PLANE = 6
_PER_NODE_AND_COMPONENT = 1.6
_PER_TILE = 1e6

_SAMPLE_ROWS, _SAMPLE_CHUNKS = 3000, 6
_RADII = np.geomspace(1e-3, 1, 10)  # as shares of the largest


@dataclass(frozen=True)
class Workload:
    """The data as the cost model sees them."""

    accuracy: float
    samples: int
    rows: int  # counted once for each chunk of channels
    largest_w: float  # wavelengths
    task_bytes: int  # the most that a thread needs to take one chunk to one group
    radii: np.ndarray  # of square tiles
    node_counts: np.ndarray  # that a tile of each radius takes

    @classmethod
    def measure(cls, chunks: Iterable[Chunk], accuracy: float, grid: ImageGrid) -> "Workload":
        samples = rows = task_bytes = 0
        largest_w = 0.0
        examples: list[Chunk] = []
        stride = 1
        for position, chunk in enumerate(chunks):
            samples, rows = samples + chunk.samples, rows + int(np.count_nonzero(chunk.usable))
            w = np.abs(chunk.uvw[:, 2]).max(where=chunk.usable, initial=0)
            largest_w = max(largest_w, w * chunk.frequencies[-1] / SPEED_OF_LIGHT)
            task_bytes = max(task_bytes, 100 * len(chunk.time) + 16 * chunk.samples)
            if position % stride == 0:
                task_bytes = max(task_bytes, 5 * ChunkGains(chunk).nbytes + 16 * chunk.samples)
                examples.append(_some_baselines(chunk, position))
            if len(examples) > _SAMPLE_CHUNKS:  # thin out evenly, however many are still to come
                examples, stride = examples[::2], 2 * stride
        radii, rule = min(1.0, grid.cell * max(grid.shape)) * _RADII, interpolation_rule(accuracy)
        counts = np.ones(len(radii))
        for chunk in examples:
            channels = channel_layouts(chunk.frequencies, chunk.widths, rule)
            for index, radius in enumerate(radii):
                extent = Extent(radius / 2**0.5, radius / 2**0.5, 0, radius)
                counts[index] += kernels().plan_nodes(chunk, channels, rule, extent, False).count
        counts *= max(1, samples) / max(1, sum(chunk.samples for chunk in examples))
        return cls(accuracy, samples, rows, largest_w, task_bytes, radii, counts)

    def nodes(self, extent: Extent) -> float:
        radius = max(extent.radius + extent.n, self.radii[0])
        return float(np.exp(np.interp(np.log(radius), np.log(self.radii), np.log(self.node_counts))))

    @property
    def rotation_cost(self) -> float:
        """Of taking every sample to one tile."""
        return _PER_SAMPLE * self.samples + _PER_ROW * self.rows + _PER_TILE

    def grid_cost(self, tile: Tile, transforms: int) -> float:
        """Of the tile's nodes and transforms; infinite if its w term is beyond the kernel."""
        kernel = kernel_for(self.accuracy)
        if not np.isfinite(tile.depth) or np.pi * self.largest_w * tile.depth > kernel.largest_z:
            return np.inf
        planes = planes_needed(tile, kernel, self.largest_w)
        usual_planes = planes_needed(tile, kernel, self.largest_w / 5) + 0.5
        cells = tile.pixels * kernel.padding**2
        node_cost = self.nodes(tile.extent) * (_PER_NODE + _PER_NODE_AND_PLANE * usual_planes)
        return node_cost + transforms * cells * (planes + 1) * _PER_CELL_AND_PLANE

    def sum_cost(self, extent: Extent, components: int) -> float:
        """Of summing components directly at the nodes."""
        return self.nodes(extent) * _PER_NODE_AND_COMPONENT * LANES * (-(-components // LANES) + 0.5)


def _some_baselines(chunk: Chunk, seed: int) -> Chunk:
    baselines = chunk.baseline_numbers()
    order = np.random.default_rng(seed).permutation(baselines[-1] + 1)
    wanted = max(1, len(order) * _SAMPLE_ROWS // len(baselines))
    return replace(chunk, weight=chunk.weight[:0]).rows(np.flatnonzero(order[baselines] < wanted))

"""What a tile or a patch costs, in nanoseconds, from counts on a sample of the data.

Every one pays for taking each sample to its centre, then for its nodes, and for its grid's cells if it has a grid.
Nothing is timed, so a plan is the same on every run.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.ext.gridder_baseline import LANES, MAX_SPECTRA
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import ChunkGains
from facetflow.stages.core.gridding.kernels.component_grid import component_grid_shape
from facetflow.stages.core.gridding.kernels.interpolation import channel_layouts, interpolation_rule
from facetflow.stages.core.gridding.kernels.kernel import kernel_for
from facetflow.stages.core.gridding.kernels.planes import planes_needed
from facetflow.stages.core.gridding.plan.needs import largest_grid_bytes
from facetflow.stages.core.gridding.plan.tiles import Extent, Slab, Tile
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, ImageGrid

# Nanoseconds on one AVX2 core. Only their ratios matter.
_PER_SAMPLE = 12 / LANES
_PER_ROW = 200 / LANES
_PER_NODE, _PER_NODE_AND_PLANE = 25, 9
_PER_CELL_AND_PLANE = 6
_PER_NODE_AND_POINT, _PER_NODE_AND_GAUSSIAN = 1.0, 1.6  # summed at the nodes
_PER_GATHERED_NODE, _PER_GATHERED_PAIR = 16, 6  # from a component grid
_PER_CELL_AND_FRINGE, _PER_CELL_FRINGE_AND_PAIR, _PER_CELL_AND_PAIR = 0.3, 0.08, 8  # to fill it
_PER_TILE = 1e6

_PAIR_BYTES = 16  # of a cell on a pair of planes
_USUAL_W = 1 / 5  # of the largest
_FILLED_SHARE = 0.6  # of a component grid's cells
_GAUSSIAN_FRINGES = 2.5  # the powers of eta that a Gaussian has on a component grid
_GAUSSIAN_UV_AREA = 6.0  # where it is not negligible, on half of the uv plane, times its FWHM squared

_LENGTH_QUANTILES = np.linspace(0, 1, 32)
_SAMPLE_ROWS, _SAMPLE_CHUNKS = 3000, 6
_RADII = np.geomspace(1e-3, 1, 10)  # as shares of the largest


@dataclass(frozen=True)
class Workload:
    """The data as the cost model sees them."""

    accuracy: float
    samples: int
    rows: int  # counted once for each chunk of channels
    largest_uvw: np.ndarray  # (3,) in size, wavelengths
    baseline_lengths: np.ndarray  # evenly spaced quantiles, wavelengths
    grid_memory: float  # bytes that a component grid may take
    task_bytes: int  # the most that a thread needs to take one chunk to one group
    radii: np.ndarray  # of square tiles
    node_counts: np.ndarray  # that a tile of each radius takes

    @classmethod
    def measure(cls, chunks: Iterable[Chunk], accuracy: float, grid: ImageGrid) -> "Workload":
        samples = rows = task_bytes = 0
        largest = np.zeros(3)
        examples: list[Chunk] = []
        stride = 1
        for position, chunk in enumerate(chunks):
            samples, rows = samples + chunk.samples, rows + int(np.count_nonzero(chunk.usable))
            sizes = np.array([np.abs(axis).max(where=chunk.usable, initial=0) for axis in chunk.uvw.T])
            largest = np.maximum(largest, sizes * chunk.frequencies[-1] / SPEED_OF_LIGHT)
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
        lengths = [np.linalg.norm(c.uvw[c.usable], axis=1) * c.frequencies.mean() / SPEED_OF_LIGHT for c in examples]
        ordered = np.sort(np.concatenate([[0], *lengths]))
        quantiles = ordered[(_LENGTH_QUANTILES * (len(ordered) - 1)).astype(int)]
        memory = largest_grid_bytes(grid.width * grid.height)
        return cls(accuracy, samples, rows, largest, quantiles, memory, task_bytes, radii, counts)

    @property
    def largest_w(self) -> float:
        return float(self.largest_uvw[2])

    def nodes(self, extent: Extent) -> float:
        radius = max(extent.farthest, self.radii[0])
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
        usual_planes = planes_needed(tile, kernel, _USUAL_W * self.largest_w) + 0.5
        cells = tile.pixels * kernel.padding**2
        node_cost = self.nodes(tile.extent) * (_PER_NODE + _PER_NODE_AND_PLANE * usual_planes)
        return node_cost + transforms * cells * (planes + 1) * _PER_CELL_AND_PLANE

    def sum_cost(self, extent: Extent, components: int, gaussians: bool) -> float:
        """Of summing components directly at the nodes, for one Stokes parameter."""
        each = _PER_NODE_AND_GAUSSIAN if gaussians else _PER_NODE_AND_POINT
        return self.nodes(extent) * each * LANES * (-(-components // LANES) + 0.5)

    def component_grid_cost(self, slab: Slab, widths: np.ndarray, looseness: Sequence[np.ndarray]) -> float:
        """For components of these FWHMs, and the basis spectra of each Stokes parameter; infinite if it cannot be."""
        kernel, z = kernel_for(self.accuracy, filtered=True), np.pi * self.largest_w * slab.depth
        if not z <= kernel.largest_z or self.component_grid_bytes(slab, looseness) > self.grid_memory:
            return np.inf
        cells = math.prod(component_grid_shape(slab, kernel, self.largest_uvw)) / 2
        batches = _batches(looseness)
        pairs = [kernel.loosened_pairs(z, factors) for factors in batches]
        usual_pairs = sum(kernel.loosened_pairs(_USUAL_W * z, factors) for factors in batches)
        area = _GAUSSIAN_UV_AREA * (2 * kernel.padding) ** 2 * slab.extent.l * slab.extent.m
        filled = _FILLED_SHARE * cells
        gaussians = np.minimum(area / np.square(widths[widths > 0]), filled)
        fringes = filled * (len(widths) - len(gaussians)) + _GAUSSIAN_FRINGES * gaussians.sum()
        return float(
            self.nodes(slab.extent) * (_PER_GATHERED_NODE * len(batches) + _PER_GATHERED_PAIR * usual_pairs)
            + fringes * (_PER_CELL_AND_FRINGE * len(batches) + _PER_CELL_FRINGE_AND_PAIR * sum(pairs))
            + filled * _PER_CELL_AND_PAIR * sum(pairs)
            + _PER_TILE * len(batches)
        )

    def component_grid_bytes(self, slab: Slab, looseness: Sequence[np.ndarray]) -> float:
        kernel, z = kernel_for(self.accuracy, filtered=True), np.pi * self.largest_w * slab.depth
        pairs = max((kernel.loosened_pairs(z, factors) for factors in _batches(looseness)), default=0)
        return _PAIR_BYTES * pairs * math.prod(component_grid_shape(slab, kernel, self.largest_uvw)) / 2


def _batches(looseness: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The basis spectra that share a grid."""
    return [each[first : first + MAX_SPECTRA] for each in looseness for first in range(0, len(each), MAX_SPECTRA)]


def _some_baselines(chunk: Chunk, seed: int) -> Chunk:
    baselines = chunk.baseline_numbers()
    order = np.random.default_rng(seed).permutation(baselines[-1] + 1)
    wanted = max(1, len(order) * _SAMPLE_ROWS // len(baselines))
    return replace(chunk, weight=chunk.weight[:0]).rows(np.flatnonzero(order[baselines] < wanted))

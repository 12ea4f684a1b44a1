"""What a tile or a patch costs, in nanoseconds, from counts on a sample of the data.

Every one pays for taking each sample to its centre, then for its nodes, and for its grid's cells if it has a grid.
Nothing is timed, so a plan is the same on every run.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from facetflow.ext.gridder_baseline import LANES, MAX_SPECTRA
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import ChunkGains, within_slots
from facetflow.stages.core.gridding.kernels.component_grid import component_grid_shape
from facetflow.stages.core.gridding.kernels.interpolation import channel_layouts, interpolation_rule
from facetflow.stages.core.gridding.kernels.kernel import kernel_for
from facetflow.stages.core.gridding.kernels.planes import planes_needed
from facetflow.stages.core.gridding.plan.needs import largest_grid_bytes
from facetflow.stages.core.gridding.plan.tiles import Extent, Slab, Tile
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, ImageGrid
from facetflow.stages.core.products.jones import JonesFactor
from facetflow.stages.core.runtime.threads import ordered_map

# Nanoseconds on one AVX2 core. Only their ratios matter.
_PER_SAMPLE = 12 / LANES
_PER_ROW = 200 / LANES
_PER_FURTHER_TERM = 6 / LANES  # a sample has up to four Stokes terms
_PER_GAIN = 4 / LANES  # for each entry of a Mueller column that is worked out
_FIRST_LEVEL = 1.3  # times a direct visit
_USUAL_NODE = 50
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
    jones: Sequence[Sequence[JonesFactor]]  # those of each Measurement Set
    examples: Sequence[Chunk]  # some baselines of some chunks
    _row_shares: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def measure(cls, chunks: Iterable[Chunk], accuracy: float, grid: ImageGrid, threads: int = 1) -> "Workload":
        samples = rows = task_bytes = 0
        largest = np.zeros(3)
        chosen: list[tuple[Chunk, int]] = []
        jones, stride = {}, 1
        for position, (chunk, usable, sizes) in enumerate(ordered_map(_extremes, chunks, threads)):
            own = usable * len(chunk.frequencies)
            samples, rows, largest = samples + own, rows + usable, np.maximum(largest, sizes)
            task_bytes, jones[id(chunk.jones)] = max(task_bytes, 100 * len(chunk.time) + 16 * own), chunk.jones
            if position % stride == 0:
                chosen.append((replace(chunk, weight=chunk.weight[:0].copy(), values={}), position))
            if len(chosen) > _SAMPLE_CHUNKS:  # thin out evenly, however many are still to come
                chosen, stride = chosen[::2], 2 * stride
        radii = min(1.0, grid.cell * max(grid.shape)) * _RADII

        def study(task: tuple[Chunk, int]) -> tuple[Chunk, np.ndarray, int]:
            example = _some_baselines(*task)
            counts = _count_nodes(example, kernels().find_tracks(example, False), accuracy, radii, True)
            return example, counts, 5 * ChunkGains(task[0]).nbytes + 16 * task[0].samples

        studies = list(ordered_map(study, chosen, threads))
        examples, task_bytes = [one[0] for one in studies], max([task_bytes, *(one[2] for one in studies)])
        counts = sum((one[1] for one in studies), np.ones(len(radii)))
        counts *= max(1, samples) / max(1, sum(chunk.samples for chunk in examples))
        lengths = [np.linalg.norm(c.uvw[c.usable], axis=1) * c.frequencies.mean() / SPEED_OF_LIGHT for c in examples]
        ordered = np.sort(np.concatenate([[0], *lengths]))
        quantiles = ordered[(_LENGTH_QUANTILES * (len(ordered) - 1)).astype(int)]
        memory, factors = largest_grid_bytes(grid.width * grid.height), list(jones.values())
        return cls(accuracy, samples, rows, largest, quantiles, memory, task_bytes, radii, counts, factors, examples)

    @property
    def terms(self) -> int:
        """The most Stokes visibilities that one Stokes parameter appears in."""
        return max((chunk.jones_entries for chunk in self.examples), default=1)

    @property
    def largest_w(self) -> float:
        return float(self.largest_uvw[2])

    def nodes(self, extent: Extent) -> float:
        return float(self._at(extent.farthest, self.node_counts))

    def row_share(self, inner: int, radii: np.ndarray) -> np.ndarray:
        """The share of the rows that is left in branches of these radii."""
        if inner not in self._row_shares:
            counts = np.ones(len(self.radii))
            for chunk in self.examples:
                slot = ChunkGains(_factors(chunk, inner)[1]).slot
                tracks = within_slots(kernels().find_tracks(chunk, False), slot)
                counts += _count_nodes(chunk, tracks, self.accuracy, self.radii, False)
            self._row_shares[inner] = counts / (1 + sum(chunk.samples for chunk in self.examples))
        return self._at(radii, self._row_shares[inner])

    def _at(self, radius: np.ndarray | float, values: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(np.maximum(radius, self.radii[0])), np.log(self.radii), np.log(values)))

    def flat_cost(self, radii: np.ndarray) -> float:
        """Of taking the samples directly to patches in groups of these radii, (patch,), and of their nodes."""
        visit = self._visit_cost(self.examples)
        return -(-len(radii) // LANES) * LANES * visit + _USUAL_NODE * float(self._at(radii, self.node_counts).sum())

    def tree_cost(self, inner: int, branch_radii: np.ndarray, radii: Sequence[np.ndarray]) -> float:
        """Likewise through branches, with `radii` for the patches of each."""
        outer, left = ([_factors(chunk, inner)[part] for chunk in self.examples] for part in (0, 1))
        letters = max((chunk.jones_entries for chunk in left), default=1)
        first = -(-len(radii) // LANES) * LANES * letters * _FIRST_LEVEL * self._visit_cost(outer)
        lanes = np.array([-(-len(own) // LANES) * LANES for own in radii])
        second = sum(lanes * self._visit_cost(left, self.row_share(inner, branch_radii)))
        return first + second + _USUAL_NODE * float(self._at(np.concatenate(radii), self.node_counts).sum())

    def _visit_cost(self, examples: Sequence[Chunk], share: Any = 1.0) -> Any:
        """Of taking this share of the rows to one patch, with the Jones factors of `examples`."""
        if not examples:
            return _PER_TILE * share
        gains, chunk = ChunkGains(examples[0]), examples[0]
        changes = 1 + np.count_nonzero((np.diff(gains.slot) != 0) | (np.diff(chunk.antenna2) != 0))
        per_row = _PER_GAIN * chunk.jones_entries * gains.cells * changes / len(chunk.time)
        further = _PER_FURTHER_TERM * (chunk.jones_entries - 1) * self.samples
        return share * (self.rotation_cost - _PER_TILE + further) + per_row * self.rows + _PER_TILE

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


def _extremes(chunk: Chunk) -> tuple[Chunk, int, np.ndarray]:
    """With the number of usable rows, and the largest size of u, v and w in wavelengths."""
    sizes = np.array([np.abs(axis).max(where=chunk.usable, initial=0) for axis in chunk.uvw.T])
    return chunk, int(np.count_nonzero(chunk.usable)), sizes * chunk.frequencies[-1] / SPEED_OF_LIGHT


def _count_nodes(chunk: Chunk, tracks: np.ndarray, accuracy: float, radii: np.ndarray, smooth: bool) -> np.ndarray:
    """For square patches of these radii. Unless `smooth`, the channels stay as they are."""
    rule = interpolation_rule(accuracy)
    channels = channel_layouts(chunk.frequencies, chunk.widths, rule, smooth)
    extents = (Extent(radius / 2**0.5, radius / 2**0.5, 0, radius) for radius in radii)
    return np.array([kernels().plan_nodes(chunk, tracks, channels, rule, extent).count for extent in extents])


def _factors(chunk: Chunk, inner: int) -> tuple[Chunk, Chunk]:
    """With all but the last `inner` Jones factors, and with only those."""
    count = max(0, len(chunk.jones) - inner)
    return replace(chunk, jones=chunk.jones[:count]), replace(chunk, jones=chunk.jones[count:])


def _some_baselines(chunk: Chunk, seed: int) -> Chunk:
    baselines = chunk.baseline_numbers()
    order = np.random.default_rng(seed).permutation(baselines[-1] + 1)
    wanted = max(1, len(order) * _SAMPLE_ROWS // len(baselines))
    return chunk.rows(np.flatnonzero(order[baselines] < wanted))

"""A sky model cut into patches for prediction, each summed directly or put on a grid, whichever is cheaper."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Extent, Group, Patch, Tile
from facetflow.stages.core.gridding.plan.tiling import LARGEST_SIDE
from facetflow.stages.core.maths.geometry import ImageGrid

_GAUSSIAN_REACH = 2.2  # FWHMs from its centre, beyond which lies 1e-6 of the flux
_SMALLEST_SPLIT = 128  # pixels; a grid this small costs next to nothing


@dataclass(frozen=True, eq=False)
class Sources:
    """Components of one facet. Fluxes are mixtures of a few spectra: `mixture @ basis(frequencies)`."""

    facet: int
    lmn: np.ndarray  # (component, 3): l, m, n - 1
    mixture: np.ndarray  # (component, stokes, term)
    shapes: np.ndarray | None = None  # (component, 2, 3): a Gaussian's two axes in (l, m, n), each a FWHM long
    pixels: np.ndarray | None = None  # (component, 2): x and y, if all are points on a grid's pixels

    def select(self, chosen: np.ndarray) -> "Sources":
        shapes, pixels = (None if values is None else values[chosen] for values in (self.shapes, self.pixels))
        return replace(self, lmn=self.lmn[chosen], mixture=self.mixture[chosen], shapes=shapes, pixels=pixels)


@dataclass(frozen=True, eq=False)
class SourcePatch(Patch):
    sources: Sources
    tile: Tile | None  # None: summed directly

    @classmethod
    def summed(cls, sources: Sources) -> "SourcePatch":
        centre = (sources.lmn.min(axis=0) + sources.lmn.max(axis=0)) / 2
        extent = Extent.of(sources.lmn - centre)
        if sources.shapes is not None:
            extent = extent.grown(_GAUSSIAN_REACH * float(np.linalg.norm(sources.shapes, axis=-1).max()))
        return cls(sources.facet, centre, extent, sources, None)

    @classmethod
    def gridded(cls, sources: Sources, tile: Tile) -> "SourcePatch":
        return cls(tile.facet, tile.centre, tile.extent, sources, tile)


@dataclass(frozen=True)
class Sky:
    stokes: str
    groups: list[Group[SourcePatch]]  # in each, all patches are gridded or all are summed
    basis: Callable[[np.ndarray], np.ndarray]  # frequencies -> (term, freq)
    spectral_bandwidth: float  # see `channel_layouts`


def cheapest_patches(sources: Sources, grid: ImageGrid | None, workload: Workload) -> list[SourcePatch]:
    return _cheapest(sources, grid, workload)[1]


def _cheapest(sources: Sources, grid: ImageGrid | None, workload: Workload) -> tuple[float, list[SourcePatch]]:
    count, _, terms = sources.mixture.shape
    patch = SourcePatch.summed(sources)
    cost, small = workload.sum_cost(patch.extent, count), False
    if grid is not None and sources.pixels is not None:
        tile = Tile.around(sources.facet, grid, *sources.pixels.T)
        on_grid = terms * workload.grid_cost(tile, 1) if max(tile.box.shape) <= LARGEST_SIDE else np.inf
        small = max(tile.box.shape) <= _SMALLEST_SPLIT and np.isfinite(on_grid)
        if on_grid < cost:
            cost, patch = on_grid, SourcePatch.gridded(sources, tile)
    whole = cost + workload.rotation_cost, [patch]
    axis = int(np.ptp(sources.lmn, axis=0).argmax())
    below = sources.lmn[:, axis] < (sources.lmn[:, axis].min() + sources.lmn[:, axis].max()) / 2
    if small or cost <= 1.5 * workload.rotation_cost or below.all() or not below.any():
        return whole
    first, second = (_cheapest(sources.select(half), grid, workload) for half in (below, ~below))
    return min(whole, (first[0] + second[0], first[1] + second[1]), key=lambda choice: choice[0])

"""A sky model cut into patches for prediction, each summed at the nodes or put on a grid, whichever is cheaper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.spectral_basis import GridSpectra, SpectralBasis
from facetflow.stages.core.gridding.plan.tiles import Group, Patch, Slab, Tile
from facetflow.stages.core.gridding.plan.tiling import LARGEST_SIDE
from facetflow.stages.core.maths.geometry import ImageGrid

FWHM_TO_EXPONENT = np.pi / (2 * np.sqrt(np.log(2)))  # a Gaussian's visibility is exp(-(this FWHM u)^2)
RESOLVED_FLOOR = 0.1  # a source that is resolved or smeared further is held to the accuracy of this share of its flux
_WORTH_SPLITTING = 2.5  # times the cost of taking the samples to a patch, which two halves would each pay
_PATIENCE = 1  # a cut along one axis may pay only after one along the other


@dataclass(frozen=True, eq=False)
class Sources:
    """Components of one facet. Fluxes are mixtures of a few spectra: `mixture @ basis(frequencies)`."""

    facet: int
    lmn: np.ndarray  # (component, 3): l, m, n - 1
    mixture: np.ndarray  # (component, stokes, term), Jy
    shapes: np.ndarray | None = None  # (component, 2, 3): a Gaussian's two axes in (l, m, n), each a FWHM long
    pixels: np.ndarray | None = None  # (component, 2): x and y, if all are points on a grid's pixels

    def select(self, chosen: np.ndarray | slice) -> "Sources":
        shapes, pixels = (None if values is None else values[chosen] for values in (self.shapes, self.pixels))
        shapes = shapes if shapes is not None and shapes.any() else None
        return replace(self, lmn=self.lmn[chosen], mixture=self.mixture[chosen], shapes=shapes, pixels=pixels)

    @property
    def widths(self) -> np.ndarray:
        """(component,) the larger FWHM, in radians."""
        return np.zeros(len(self.lmn)) if self.shapes is None else np.linalg.norm(self.shapes, axis=-1).max(axis=1)


@dataclass(frozen=True, eq=False)
class SourcePatch(Patch):
    sources: Sources
    grid: Tile | Slab | None  # pixels to transform; components to sum on a grid's cells; or none, to sum at the nodes
    spectra: Sequence[GridSpectra] = ()  # for a grid, by Stokes parameter

    @classmethod
    def gridded(cls, sources: Sources, grid: Tile | Slab, spectra: Sequence[GridSpectra]) -> "SourcePatch":
        return cls(grid.facet, grid.centre, grid.extent, sources, grid, spectra)


@dataclass(frozen=True)
class Sky:
    stokes: str
    groups: list[Group[SourcePatch]]
    basis: SpectralBasis

    @property
    def patches(self) -> list[SourcePatch]:
        return [patch for group in self.groups for patch in group.members]


def cheapest_patches(parts: Sequence[Sources], grid: ImageGrid, workload: Workload) -> list[SourcePatch]:
    """Each part, which lies in one facet, is halved again and again, and the cut with the least cost is kept."""
    seen = [_as_seen(sources, workload) for sources in parts]
    usual_norms = np.sqrt(sum(np.einsum("cst,cst->s", mixture, mixture) for mixture in seen) / max(1, len(parts)))
    patches = []
    for sources, mixture in zip(parts, seen):
        spectra = [
            GridSpectra.of(own, workload.accuracy, norm) for own, norm in zip(mixture.swapaxes(0, 1), usual_norms)
        ]
        planner = _Planner(grid, workload, spectra)
        patches += planner.cheapest(*planner.whole(sources), _PATIENCE)[1]
    return patches


def _as_seen(sources: Sources, workload: Workload) -> np.ndarray:
    """The mixtures, with each Gaussian weakened as far as the baselines resolve it."""
    if sources.shapes is None:
        return sources.mixture
    tapers = np.exp(-2 * np.square(FWHM_TO_EXPONENT * np.outer(sources.widths, workload.baseline_lengths)))
    return sources.mixture * np.maximum(np.sqrt(tapers.mean(axis=1)), RESOLVED_FLOOR)[:, None, None]


@dataclass(frozen=True)
class _Planner:
    grid: ImageGrid
    workload: Workload
    spectra: list[GridSpectra]

    def whole(self, sources: Sources) -> tuple[float, SourcePatch]:
        """The cheapest way to predict the sources as one patch, and its cost."""
        workload, looseness = self.workload, [one.looseness for one in self.spectra if len(one.looseness)]
        slab, widths = Slab.around(sources.facet, sources.lmn, sources.shapes), sources.widths
        choices: list[tuple[float, Tile | Slab | None]] = [
            (len(looseness) * workload.sum_cost(slab.extent, len(widths), sources.shapes is not None), None),
            (workload.component_grid_cost(slab, widths, looseness), slab),
        ]
        if sources.pixels is not None:
            tile = Tile.around(sources.facet, self.grid, *sources.pixels.T)
            if max(tile.box.shape) <= LARGEST_SIDE:
                choices.append((sum(map(len, looseness)) * workload.grid_cost(tile, 1), tile))
        cost, grid = min(choices, key=lambda choice: choice[0])
        place = grid or slab
        return cost + workload.rotation_cost, SourcePatch(
            place.facet, place.centre, place.extent, sources, grid, self.spectra
        )

    def cheapest(self, cost: float, patch: SourcePatch, patience: int) -> tuple[float, list[SourcePatch]]:
        """`patience` is how many cuts in a row may gain nothing."""
        if cost <= _WORTH_SPLITTING * self.workload.rotation_cost:
            return cost, [patch]
        if (half := _one_half(patch.sources)).all() or not half.any():
            return cost, [patch]
        halves = [self.whole(patch.sources.select(part)) for part in (half, ~half)]
        patience = _PATIENCE if halves[0][0] + halves[1][0] <= cost else patience - 1
        if patience < 0:
            return cost, [patch]
        (first_cost, first), (second_cost, second) = (self.cheapest(*one, patience) for one in halves)
        return (first_cost + second_cost, first + second) if first_cost + second_cost < cost else (cost, [patch])


def _one_half(sources: Sources) -> np.ndarray:
    """The widest Gaussians if it is they that make the patch wide; or else one side of its longest axis."""
    low, high, widths = sources.lmn.min(axis=0), sources.lmn.max(axis=0), sources.widths
    axis, wide = int(np.argmax(high - low)), widths > widths.max() / 2
    if widths.max() > (high - low)[axis] / 4 and not wide.all():
        return wide
    return sources.lmn[:, axis] < (low[axis] + high[axis]) / 2

"""A patch's visibilities at the nodes, relative to its centre: by direct sum, or from a grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.ext.gridder_baseline import LANES, MAX_SPECTRA
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.kernels.component_grid import ComponentGrid, NodeSet
from facetflow.stages.core.gridding.kernels.kernel import kernel_for
from facetflow.stages.core.gridding.kernels.planes import TileGrid
from facetflow.stages.core.gridding.plan.sources import FWHM_TO_EXPONENT, SourcePatch
from facetflow.stages.core.gridding.plan.spectral_basis import SpectralBasis
from facetflow.stages.core.gridding.plan.tiles import Slab, Tile

_COMPONENTS_AT_ONCE = 512  # bounds the rounding of a sum, and the table of their spectra


@dataclass(frozen=True)
class NodeValues(NodeSet):
    """One range of channels of one block, as one group sees it."""

    values: np.ndarray  # (stokes, patch, node) complex64, Jy
    spread: float  # the share of its length by which a baseline moves within a sample, if that is modelled
    largest_uvw: np.ndarray  # (3,) in size, wavelengths


def sum_at_nodes(
    engine: Engine, basis: SpectralBasis, patch: SourcePatch, lane: int, parts: Sequence[NodeValues]
) -> None:
    at_nodes = _at_nodes(basis, parts)
    for first in range(0, len(patch.sources.lmn), _COMPONENTS_AT_ONCE):
        some = patch.sources.select(slice(first, first + _COMPONENTS_AT_ONCE))
        offsets = _by_lanes(some.lmn - patch.centre)
        shapes = None if some.shapes is None else _by_lanes(FWHM_TO_EXPONENT * some.shapes.reshape(-1, 6))
        for stokes, mixture in enumerate(some.mixture.swapaxes(0, 1)):
            if not mixture.any():
                continue
            padded = np.zeros((len(offsets) * LANES, mixture.shape[1]))
            padded[: len(mixture)] = mixture
            spectra = {layouts: (padded @ values).T.astype(np.float32, "C") for layouts, values in at_nodes.items()}
            for part in parts:
                nodes, origin, out = part.nodes, patch.centre - part.phase_centre, part.values[stokes, lane]
                kernels().sum_components(
                    nodes, offsets, spectra[nodes.channels], shapes, engine.smearing, origin, out.view(np.float32)
                )


def _at_nodes(basis: SpectralBasis, parts: Sequence[NodeValues]) -> dict[object, np.ndarray]:
    """(term, frequency node), for each set of channels."""
    return {layouts: basis(layouts.node_frequencies) for layouts in {part.nodes.channels for part in parts}}


def _by_lanes(values: np.ndarray) -> np.ndarray:
    """(component, n) as (group, n, lane), padded with zeros."""
    padded = np.zeros((-(-len(values) // LANES) * LANES, values.shape[1]))
    padded[: len(values)] = values
    return np.ascontiguousarray(padded.reshape(-1, LANES, values.shape[1]).swapaxes(1, 2))


def degrid_patch(
    engine: Engine, basis: SpectralBasis, patch: SourcePatch, lane: int, parts: Sequence[NodeValues]
) -> None:
    """Each of the patch's grids is made once, for all of `parts`."""
    at_nodes = _at_nodes(basis, parts)
    for stokes, mixing, grid in _grids(engine, patch, parts) if parts else ():
        spectra = {layouts: (mixing @ values).T.astype(np.float32, "C") for layouts, values in at_nodes.items()}
        work = [
            (p.nodes, patch.centre - p.phase_centre, spectra[p.nodes.channels], p.values[stokes, lane].view(np.float32))
            for p in parts
        ]
        kernels().gather(grid, work, engine.smearing, patch.extent.farthest)


def _grids(
    engine: Engine, patch: SourcePatch, parts: Sequence[NodeValues]
) -> Iterator[tuple[int, np.ndarray, TileGrid | ComponentGrid]]:
    """A Stokes parameter, the `mixing` of some of its basis spectra, and their grid, which lasts until the next."""
    sources = patch.sources
    if isinstance(patch.grid, Slab):
        # Smearing reads the grid a little beyond the nodes.
        bounds = np.array([part.largest_uvw for part in parts])
        bounds += np.linalg.norm(bounds, axis=1, keepdims=True) * [[part.spread] for part in parts]
        kernel = kernel_for(engine.accuracy, filtered=True)
        grid = ComponentGrid(patch.grid, kernel, bounds.max(axis=0), parts, engine.smearing)
        for stokes, spectra in enumerate(patch.spectra):
            for first in range(0, len(spectra.mixing), MAX_SPECTRA):
                mixing, looseness = (each[first : first + MAX_SPECTRA] for each in (spectra.mixing, spectra.looseness))
                if (fluxes := sources.mixture[:, stokes] @ mixing.T).any():
                    grid.load(sources.lmn, sources.shapes, fluxes, [kernel.loosened(factor) for factor in looseness])
                    yield stokes, mixing, grid
    elif isinstance(tile := patch.grid, Tile) and sources.pixels is not None:
        x, y = (sources.pixels - [tile.box.x0, tile.box.y0]).T
        largest_w = max(part.largest_uvw[2] for part in parts)
        for stokes, spectra in enumerate(patch.spectra):
            for mixing, factor in zip(spectra.mixing, spectra.looseness):
                if (fluxes := sources.mixture[:, stokes] @ mixing).any():
                    image = np.zeros(tile.box.shape, np.float32)
                    np.add.at(image, (y, x), fluxes.astype(np.float32))
                    transform = TileGrid(tile, engine.kernel.loosened(factor), largest_w)
                    transform.load(image)
                    yield stokes, mixing[None], transform
                    del transform

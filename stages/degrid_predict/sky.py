"""A sky model arranged for the degridder: by facet, in patches, with a common spectral basis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.sources import Sky, Sources, cheapest_patches
from facetflow.stages.core.gridding.plan.spectral_basis import SpectralBasis, decompose
from facetflow.stages.core.gridding.plan.tiles import grouped
from facetflow.stages.core.gridding.plan.tree import plan_tree
from facetflow.stages.core.maths.geometry import Box, Direction, ImageGrid, convert_frame, n_minus_one
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import assign_facets, pixel_positions

_ON_PIXEL = 1e-12  # radians; positions that went through RA and Dec come back this near
_MANY_PIXELS = 1000  # in a facet. Fewer gain too little from a transform to be parted from the other components.


def arrange_sky(components: Components, facets: Facets, channels: np.ndarray, workload: Workload) -> Sky:
    if not len(components):
        return Sky(components.stokes, [], SpectralBasis.flat())
    centre = facets.grid.centre
    radec = convert_frame(components.radec, components.frame, centre.frame)
    mixture, basis = decompose(components.spectra, channels, workload.accuracy, components.smooth)
    shown = np.flatnonzero(mixture.any(axis=(0, 2)))
    sources = Sources(-1, centre.lmn(radec) - [0, 0, 1], mixture[:, shown], _axes(components, centre))
    grid = replace(components.grid or facets.grid, centre=centre)
    by_facet = _by_facet(sources, assign_facets(components, facets), pixel_positions(radec, facets.grid), facets)
    patches = cheapest_patches([alike for of_facet in by_facet for alike in _by_kind(of_facet, grid)], grid, workload)
    apart = grouped([p for p in patches if p.grid]) + grouped([p for p in patches if not p.grid])
    groups = plan_tree(patches, workload) or apart
    return Sky("".join(components.stokes[index] for index in shown), groups, basis)


def _axes(components: Components, centre: Direction) -> np.ndarray | None:
    """(component, 2, 3): each Gaussian's two axes, a FWHM long, in the l, m and n of `centre`."""
    if components.shapes is None:
        return None
    major, minor, angle = components.shapes.T
    depths = np.zeros((2, len(components))) if components.depths is None else components.depths.T
    axes = [
        [major * np.sin(angle), major * np.cos(angle), depths[0]],
        [minor * np.cos(angle), -minor * np.sin(angle), depths[1]],
    ]
    vectors, given = np.moveaxis(np.array(axes), -1, 0), components.shapes_centre
    if given is None or given == centre:
        return vectors
    east_north_centre = convert_frame(given.radec([[1, 0], [0, 1], [0, 0]]), given.frame, centre.frame)
    return vectors @ centre.lmn(east_north_centre)


def _by_facet(sources: Sources, owners: np.ndarray, pixels: np.ndarray, facets: Facets) -> Iterator[Sources]:
    """With blending, a component near an edge is shared between facets, just as its pixel is in an image."""
    x, y = np.floor(pixels + 0.5).clip(-1, max(facets.grid.shape)).astype(int).T
    blended = facets.at(x, y) >= 0 if facets.blend else np.zeros(len(owners), bool)
    order = np.flatnonzero(~blended)[np.argsort(owners[~blended], kind="stable")]
    for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else []:
        yield replace(sources.select(own), facet=int(owners[own[0]]))
    for facet, owned in enumerate(facets.boxes if facets.blend else []):
        box = owned.grown(facets.margin)
        near = np.flatnonzero(blended & (x >= box.x0) & (x < box.x1) & (y >= box.y0) & (y < box.y1))
        if len(near) and not owned.empty:
            box = Box(x[near].min(), x[near].max() + 1, y[near].min(), y[near].max() + 1)
            share = facets.share(facet, box)[y[near] - box.y0, x[near] - box.x0]
            part = sources.select(near[share > 0])
            yield replace(part, facet=facet, mixture=part.mixture * share[share > 0, None, None])


def _by_kind(sources: Sources, grid: ImageGrid) -> Iterator[Sources]:
    """Points on pixels, which may be transformed as an image, and all the rest."""
    pixels = np.rint(np.column_stack(grid.xy(sources.lmn[:, 0], sources.lmn[:, 1]))).astype(np.int64)
    l, m = grid.lm(*pixels.T)
    snapped = np.column_stack([l, m, n_minus_one(l, m)])
    lit = np.count_nonzero(sources.mixture, axis=(1, 2)) > 0
    gaussian = sources.widths > 0
    on_pixel = np.abs(snapped - sources.lmn).max(axis=1) <= min(_ON_PIXEL, 1e-6 * grid.cell) + 1e-15
    on_pixel &= lit & ~gaussian
    if np.count_nonzero(on_pixel) < min(_MANY_PIXELS, int(lit.sum())):
        on_pixel[:] = False
    if on_pixel.any():
        yield replace(sources, lmn=snapped, shapes=None, pixels=pixels).select(on_pixel)
    if len(rest := np.flatnonzero(lit & ~on_pixel)):
        yield sources.select(rest[np.argsort(gaussian[rest], kind="stable")])

"""A sky model arranged for the degridder: by facet, in patches, with a common spectral basis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.sources import Sky, Sources, cheapest_patches
from facetflow.stages.core.gridding.plan.spectral_basis import decompose
from facetflow.stages.core.gridding.plan.tiles import grouped
from facetflow.stages.core.maths.geometry import Box, Direction, ImageGrid, convert_frame, n_minus_one
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import assign_facets, pixel_positions

_ON_PIXEL = 1e-12  # radians; positions that went through RA and Dec come back this near


def arrange_sky(components: Components, facets: Facets, channels: np.ndarray, workload: Workload) -> Sky:
    if not len(components):
        return Sky(components.stokes, [], lambda frequencies: np.zeros((0, len(frequencies))), 0)
    centre = facets.grid.centre
    radec = convert_frame(components.radec, components.frame, centre.frame)
    mixture, basis = decompose(components.spectra, channels, workload.accuracy, components.smooth)
    shown = np.flatnonzero(mixture.any(axis=(0, 2)))
    sources = Sources(-1, centre.lmn(radec) - [0, 0, 1], mixture[:, shown], _axes(components, centre))
    grid = replace(components.grid or facets.grid, centre=centre)
    patches = [
        patch
        for of_facet in _by_facet(
            sources, assign_facets(components, facets), pixel_positions(radec, facets.grid), facets
        )
        for alike in _by_kind(of_facet, grid)
        for patch in cheapest_patches(alike, grid, workload)
    ]
    groups = grouped([p for p in patches if p.tile]) + grouped([p for p in patches if not p.tile])
    return Sky("".join(components.stokes[index] for index in shown), groups, basis, basis.bandwidth)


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
    """Points on pixels, which may be gridded; other points; and Gaussians, which make a patch wider."""
    pixels = np.rint(np.column_stack(grid.xy(sources.lmn[:, 0], sources.lmn[:, 1]))).astype(np.int64)
    l, m = grid.lm(*pixels.T)
    snapped = np.column_stack([l, m, n_minus_one(l, m)])
    lit = np.count_nonzero(sources.mixture, axis=(1, 2)) > 0
    gaussian = np.zeros(len(lit), bool) if sources.shapes is None else sources.shapes.any(axis=(1, 2))
    on_pixel = np.abs(snapped - sources.lmn).max(axis=1) <= min(_ON_PIXEL, 1e-6 * grid.cell) + 1e-15
    kinds = [
        (replace(sources, lmn=snapped, shapes=None, pixels=pixels), lit & ~gaussian & on_pixel),
        (replace(sources, shapes=None), lit & ~gaussian & ~on_pixel),
        (sources, lit & gaussian),
    ]
    yield from (kind.select(chosen) for kind, chosen in kinds if chosen.any())

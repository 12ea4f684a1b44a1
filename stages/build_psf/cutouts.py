"""Where PSFs are taken, and how large they are."""

import math
from dataclasses import replace

import numpy as np

from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Extent, Tile
from facetflow.stages.core.gridding.plan.tiling import facet_outlines
from facetflow.stages.core.maths.geometry import Box, ImageGrid, n_minus_one
from facetflow.stages.core.products.facets import Facets

_WIDEST_REGION = 0.03  # radians; across this the shear changes a PSF by about a per cent
_NARROWEST_REGION = 256  # pixels
_REGIONS_WITH_SMEARING = 8  # on a side of the image
_SMALLEST_SIDE, _LARGEST_SIDE = 129, 2049
_ALL_PIXELS = 8e6, 32e6  # bounds on all the PSFs of a band together, which otherwise take half the image's
_CENTRAL_SIDE = 1024


def psf_cutouts(facets: Facets, bands: int, smearing: bool, size: int | None) -> list[Tile]:
    """A square tile, without the w term, centred on each region that gets a PSF."""
    grid = facets.grid
    widest = max(_NARROWEST_REGION, int(_WIDEST_REGION / grid.cell))
    if smearing:
        widest = min(widest, max(32, max(grid.shape) // _REGIONS_WITH_SMEARING))
    regions = [(facet, part) for facet, outline in facet_outlines(facets).items() for part in outline.cut(widest)]
    if size is None:
        pixels = np.clip(grid.width * grid.height / 2, *_ALL_PIXELS) / max(1, bands / 4)
        size = int(np.clip(math.sqrt(pixels / len(regions)), _SMALLEST_SIDE, _LARGEST_SIDE))
    half = min(size // 2, max(grid.shape))
    cutouts = []
    for facet, region in regions:
        middle = len(region.y) // 2
        x, y = int(region.first[middle] + region.last[middle] + 1) // 2, int(region.y[middle])
        cutouts.append(_cutout(facet, grid, x, y, half))
    return cutouts


def outlier_cutouts(facets: Facets) -> list[Tile]:
    """For the facets beyond the image, each wide enough for any two places in its facet."""
    return [
        _cutout(facet, facets.grid, (box.x0 + box.x1) // 2, (box.y0 + box.y1) // 2, max(box.shape) - 1)
        for facet, box in facets.outlier_boxes.items()
    ]


def _cutout(facet: int, grid: ImageGrid, x: int, y: int, half: int) -> Tile:
    l, m = grid.lm(x, y)
    centre, half_width = np.array([l, m, n_minus_one(l, m)]), half * grid.cell
    extent = Extent(half_width, half_width, half_width * (abs(l) + abs(m)) / (1 + centre[2]), half_width * math.sqrt(2))
    return Tile(facet, centre, extent, Box(x, x + 1, y, y + 1).grown(half), grid.cell, 0.0)


def central_cutout(facets: Facets, facet: int, workload: Workload) -> Tile:
    """The tile of psf.fits: round the image's centre, with the w term, and as wide as that allows."""
    grid, half = facets.grid, _CENTRAL_SIDE // 2
    while True:
        x, y = grid.width // 2, grid.height // 2
        box = Box(x - half, x + half, y - half, y + half) & grid.box
        tile = Tile.of_box(facet, grid, box)
        if half == 1 or (tile.extent.radius < 1 and np.isfinite(workload.grid_cost(tile, 1))):
            return tile if half > 1 else replace(tile, depth=0.0)
        half = half * 7 // 8

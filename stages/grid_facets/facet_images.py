"""The dirty or residual image of every tile, and how strongly each facet sees the data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from facetflow.stages.core.gridding.data.dataset import WeightedDataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Tile, grouped
from facetflow.stages.core.gridding.plan.tiling import facet_outlines, plan_tiles
from facetflow.stages.core.gridding.self_check import check_gridding, sample_baselines
from facetflow.stages.core.products.images import FacetImages, Response, TileImage
from facetflow.stages.core.runtime import log
from facetflow.stages.grid_facets.margins import Margins
from facetflow.stages.grid_facets.noise.estimate import visibility_noise
from facetflow.stages.grid_facets.outliers import outlier_images


def facet_images(
    data: WeightedDataset, engine: Engine, stokes: str, shard: int, shards: int, checked_tiles: int
) -> FacetImages:
    """The gridding happens while the product is written."""
    facets, bands = data.data.facets, data.bands
    workload = Workload.measure(data.chunks(), engine.accuracy, facets.grid)
    margins = Margins(facets, any(terms.factors for terms in data.data.jones))
    outlines = facet_outlines(facets, margins.width or facets.margin, beyond_image=margins.width > 0)
    tiles = plan_tiles(outlines, facets.grid, workload, len(bands))
    groups = grouped(tiles)[shard::shards]
    response = Response(bands, *np.zeros((2, len(facets), len(bands.frequencies))))

    def add_sums(tile: Tile, frequencies: np.ndarray, weight: np.ndarray, power: np.ndarray) -> None:
        response.add(tile.facet, frequencies, weight, power)

    one_per_facet = set({tile.facet: tile for tile in tiles}.values())
    imager = Imager(engine, workload, stokes, data.weight_scale, add_sums, one_per_facet, margins.mask)
    check_gridding(imager, sample_baselines(data.chunks(values=True)), groups, outlines, facets.grid, checked_tiles)

    def images() -> Iterator[TileImage]:
        for band in range(len(bands)):
            for tile, letter, pixels in imager.images(
                partial(data.chunks, band, len(groups), values=True), groups, band, len(bands)
            ):
                margin = margins.take_out(tile, pixels)
                yield TileImage(tile.facet, band, letter, tile.box, pixels, margin)
        own = sum(len(group.members) for group in groups)
        log.note(tiles=len(tiles), samples_per_node=round(workload.samples * own / max(1, imager.nodes_gridded), 1))

    noise = visibility_noise(data, stokes) if shard == 0 else None
    outliers = (
        outlier_images(data, replace(engine, progress=lambda _: None), workload, stokes, response) if shard == 0 else []
    )
    return FacetImages(
        facets.grid, stokes, shard, shards, data.data.sparsify, images(), response, margins.width, noise, outliers
    )

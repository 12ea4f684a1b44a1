"""The dirty or residual image of every tile, and how strongly each facet sees the data."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from facetflow.stages.core.gridding.data.dataset import WeightedDataset
from facetflow.stages.core.gridding.data.reading import Reader
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Tile, grouped
from facetflow.stages.core.gridding.plan.tiling import facet_outlines, plan_tiles
from facetflow.stages.core.gridding.plan.tree import count_branches, planned_groups, shard_of
from facetflow.stages.core.gridding.self_check import check_gridding, sample_baselines
from facetflow.stages.core.gridding.whole_pass import image_bands
from facetflow.stages.core.products.images import FacetImages, Response, TileImage
from facetflow.stages.core.runtime import log
from facetflow.stages.grid_facets.margins import Margins
from facetflow.stages.grid_facets.noise.estimate import visibility_noise
from facetflow.stages.grid_facets.outliers import Outliers


def facet_images(
    data: WeightedDataset, engine: Engine, stokes: str, shard: int, shards: int, checked_tiles: int, scratch: Path
) -> FacetImages:
    """The gridding happens while the product is written."""
    facets, bands = data.data.facets, data.bands
    reader, outliers = Reader(data, engine, values=True), Outliers(facets, len(bands), stokes)
    # Outliers are normalised here, and so need all the data.
    by_data = not outliers.tiles and reader.keep_shard(
        shard, shards, facets.grid.width * facets.grid.height * len(stokes)
    )
    workload = Workload.measure(reader.coordinates(), engine.accuracy, facets.grid, engine.threads)
    margins = Margins(facets, any(terms.factors for terms in data.data.jones))
    outlines = facet_outlines(facets, margins.width or facets.margin, beyond_image=margins.width > 0)
    tiles = plan_tiles(outlines, facets.grid, workload, len(reader.bands(reader.keys)))
    groups = planned_groups(tiles, workload)
    groups = groups if by_data else shard_of(groups, shard, shards)
    beyond = grouped(outliers.tiles) if shard == 0 else []
    response = Response(bands, *np.zeros((2, len(facets), len(bands.frequencies))))

    def add_sums(tile: Tile, frequencies: np.ndarray, weight: np.ndarray, power: np.ndarray) -> None:
        response.add(tile.facet, frequencies, weight, power)

    def finish(band: int, tile: Tile, letter: str, pixels: np.ndarray) -> tuple[Tile, TileImage]:
        margin = None if tile in outliers.tiles else margins.split(tile, pixels)
        return tile, TileImage(tile.facet, band, letter, tile.box, pixels, margin)

    one_per_facet = set({tile.facet: tile for tile in [*tiles, *outliers.tiles]}.values())
    imager = Imager(engine, workload, stokes, data.weight_scale, add_sums, one_per_facet)
    check_gridding(imager, sample_baselines(reader.trial_chunks()), groups, outlines, facets.grid, checked_tiles)

    def images() -> Iterator[TileImage]:
        for tile, image in image_bands(imager, reader, [*groups, *beyond], scratch, finish):
            if tile in outliers.tiles:
                outliers.add(tile, image.band, image.stokes, image.pixels[...])
            else:
                yield image
        outliers.normalise(response)
        own = sum(len(group.members) for group in [*groups, *beyond])
        log.note(tiles=len(tiles), branches=count_branches(groups))
        log.note(samples_per_node=round(workload.samples * own / max(1, imager.nodes_gridded), 1))

    noise, sparsify = visibility_noise(data, stokes) if shard == 0 else None, data.data.sparsify
    own_outliers = outliers.images if shard == 0 else []
    return FacetImages(
        facets.grid, stokes, shard, shards, sparsify, images(), response, margins.width, noise, own_outliers
    )

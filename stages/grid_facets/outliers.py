"""The small images of the facets that lie beyond the image."""

from functools import partial

import numpy as np

from facetflow.stages.core.gridding.data.dataset import WeightedDataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Tile, grouped
from facetflow.stages.core.products.images import OutlierImage, Response


def outlier_images(
    data: WeightedDataset, engine: Engine, workload: Workload, stokes: str, response: Response
) -> list[OutlierImage]:
    """This fills in those facets' rows of `response`."""
    facets, bands = data.data.facets, len(data.bands)
    tiles = [
        Tile.around(facet, facets.grid, np.array([box.x0, box.x1 - 1] * 2), np.repeat([box.y0, box.y1 - 1], 2))
        for facet, box in facets.outlier_boxes.items()
    ]

    def add_sums(tile: Tile, frequencies: np.ndarray, weight: np.ndarray, power: np.ndarray) -> None:
        response.add(tile.facet, frequencies, weight, power)

    imager, groups = Imager(engine, workload, stokes, data.weight_scale, add_sums, set(tiles)), grouped(tiles)
    sums = {tile.facet: np.zeros((bands, len(stokes), *tile.box.shape), np.float32) for tile in tiles}
    for band in range(bands if tiles else 0):
        for tile, letter, pixels in imager.images(partial(data.chunks, band, len(groups), values=True), groups):
            sums[tile.facet][band, stokes.index(letter)] = pixels
    divisors = response.band_weight * response.gain
    factors = np.divide(1, divisors, out=np.zeros(divisors.shape, np.float32), where=divisors > 0)
    return [OutlierImage(facet, pixels * factors[facet, :, None, None, None]) for facet, pixels in sums.items()]

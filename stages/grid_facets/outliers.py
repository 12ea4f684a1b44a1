"""The small images of the facets that lie beyond the image."""

import numpy as np

from facetflow.stages.core.gridding.plan.tiles import Tile
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import OutlierImage, Response


class Outliers:
    """Their tiles are gridded in the same pass as the others. `images` are whole after `normalise`."""

    def __init__(self, facets: Facets, bands: int, stokes: str) -> None:
        self.tiles = [Tile.of_box(facet, facets.grid, box) for facet, box in facets.outlier_boxes.items()]
        self._stokes = stokes
        self._pixels = {tile.facet: np.zeros((bands, len(stokes), *tile.box.shape), np.float32) for tile in self.tiles}
        self.images = [OutlierImage(facet, pixels) for facet, pixels in self._pixels.items()]

    def add(self, tile: Tile, band: int, letter: str, pixels: np.ndarray) -> None:
        self._pixels[tile.facet][band, self._stokes.index(letter)] = pixels

    def normalise(self, response: Response) -> None:
        divisors = response.divisors
        factors = np.divide(1, divisors, out=np.zeros(divisors.shape, np.float32), where=divisors > 0)
        for facet, pixels in self._pixels.items():
            pixels *= factors[facet, :, None, None, None]

"""Keeps, of a tile's image, its facet's share of each pixel and the margin round the facet."""

import numpy as np

from facetflow.stages.core.gridding.plan.tiles import Tile
from facetflow.stages.core.products.facets import Facets

MARGIN_PIXELS = 10  # two or three beams at the usual sampling: enough to fit a compact source that is on the edge


class Margins:
    """There are none where the image is already continuous: if facets are blended, or have no Jones terms."""

    def __init__(self, facets: Facets, has_jones_terms: bool) -> None:
        self.width = MARGIN_PIXELS if has_jones_terms and not facets.blend else 0
        self._facets = facets
        self._runs: dict[Tile, np.ndarray] = {}

    def mask(self, tile: Tile, image: np.ndarray) -> np.ndarray:
        """Multiplies the image by the facet's share of each pixel, but leaves the margin as it is."""
        share = self._facets.share(tile.facet, tile.box)
        if self.width:
            share.put(self._indices(tile), 1)
        return np.multiply(image, share, out=image)

    def take_out(self, tile: Tile, image: np.ndarray) -> np.ndarray | None:
        """(pixel,): the margin's values, row by row, if the tile has any. They become zero in the image."""
        if not self.width or not len(indices := self._indices(tile)):
            return None
        values = image.take(indices)
        image.put(indices, 0)
        return values

    def _indices(self, tile: Tile) -> np.ndarray:
        """Into the flattened box. Every band needs them, so they are remembered, as runs to save memory."""
        if tile not in self._runs:
            inside = self._facets.margin_pixels(tile.facet, tile.box, self.width).ravel()
            self._runs[tile] = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
        starts, ends = self._runs[tile].T
        lengths = ends - starts
        return np.arange(lengths.sum()) + np.repeat(ends - np.cumsum(lengths), lengths)

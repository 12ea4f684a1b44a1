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

    def split(self, tile: Tile, image: np.ndarray) -> np.ndarray | None:
        """Multiplies the image by the facet's share. Returns the margin's values, row by row, if the tile has any."""
        facets = self._facets
        margin = image[facets.margin_pixels(tile.facet, tile.box, self.width)] if self.width else []
        image *= facets.share(tile.facet, tile.box)
        return np.asarray(margin) if len(margin) else None

"""An image with each facet moved, to correct its astrometry."""

import numpy as np
from scipy import ndimage

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.facets import Facets

_ORDER = 5  # of the spline, which keeps the peak of a source three pixels wide to 0.2%
_MARGIN = 16  # pixels; what lies further off changes the spline by under 2e-6


def shifted_strip(image: np.ndarray, strip: Box, facets: Facets, shifts: np.ndarray) -> np.ndarray:
    """A strip of `image`, (y, x), in which each facet shows the image moved by its `shifts`, (facet, 2) x and y.

    What enters a facet at its edge comes from its neighbour. Blank pixels stay blank, and count as 0 for the others.
    """
    result, labels = np.array(image[strip.slices], np.float32), facets.labels(strip)
    blank = np.isnan(result)
    for facet in np.unique(labels[labels >= 0]):
        if shifts[facet].any():
            box = facets.boxes[facet] & strip
            wider = box.grown(_MARGIN + int(np.abs(shifts[facet]).max())) & facets.grid.box
            around = np.nan_to_num(np.array(image[wider.slices], np.float32))
            moved = ndimage.shift(around, shifts[facet, ::-1], order=_ORDER, mode="grid-constant")
            inside = box.within(strip)
            np.copyto(result[inside], moved[box.within(wider)], where=(labels[inside] == facet) & ~blank[inside])
    return result

"""What is painted from the runs of facets, against the same worked out pixel by pixel."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter

from facetflow.stages.core.maths.geometry import Box, Direction, ImageGrid
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.mask import Mask

GRID, COUNT, BEYOND = ImageGrid(23, 17, 1e-4, Direction(1, 0.5)), 4, 12
CORNER, SIDE = st.integers(-6, 16), st.integers(1, 12)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 1000), CORNER, CORNER, SIDE, SIDE, st.integers(0, 4))
def test_boxes_that_may_pass_the_edge_of_ragged_facets(seed, x0, y0, width, height, reach):
    labels = np.random.default_rng(seed).integers(-1, COUNT - 1, (6, 6)).repeat(3, 0).repeat(4, 1)[:17, :23]
    owned = [Mask.from_pixels(GRID, labels == facet).runs for facet in range(COUNT)]  # the last has no pixel
    runs = np.concatenate([np.insert(own, 3, facet, axis=1) for facet, own in enumerate(owned)])
    sites = np.zeros((COUNT, 2))
    facets = Facets(GRID, sites, sites, ("",) * COUNT, [], runs[np.lexsort((runs[:, 1], runs[:, 0]))])
    box, padded = Box(x0, x0 + width, y0, y0 + height), np.pad(labels, BEYOND, constant_values=-1)
    inside = box.within(GRID.box.grown(BEYOND))

    np.testing.assert_array_equal(facets.labels(box), padded[inside])
    values = np.array([0.5, -2, 3, 7, np.nan])
    np.testing.assert_array_equal(facets.per_pixel(box, values[:-1], np.nan), values[padded[inside]])
    for facet in range(COUNT):
        near = maximum_filter(padded == facet, 2 * reach + 1)
        np.testing.assert_array_equal(facets.share(facet, box), (padded == facet)[inside])
        np.testing.assert_array_equal(facets.margin_pixels(facet, box, reach), (near & (padded != facet))[inside])

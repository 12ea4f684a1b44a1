"""Facets without pixels, which give sources off the image their Jones terms."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.core.maths.geometry import unit_vectors
from facetflow.stages.core.options.facets import MOST_FACETS
from facetflow.stages.core.parsing.positions import nearest, plane_positions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.placing import pixel_owners
from facetflow.stages.tessellate.cells import require_few_enough
from facetflow.stages.tessellate.directions import Directions

_MOST_OUTLIERS = 2000
_SHARED_BEAM = 1e-3  # of the half-power width, across which a beam changes by about 0.1% of its peak
_SHARED_GAINS = math.radians(1)


def with_outliers(facets: Facets, radec: np.ndarray, sets: Sequence[Directions], beam_width: float | None) -> Facets:
    """`facets`, and one more for each group of the positions that lie off the image.

    A group is close together, and has the same nearest direction in each of `sets`.
    """
    radec = radec[pixel_owners(radec, facets) < 0]
    if not len(radec):
        return facets
    centre = facets.grid.centre
    candidates = [directions.radec for directions in sets]
    if len(sets) <= 1:
        candidates = [np.unique(np.vstack([*candidates, facets.directions]), axis=0)]
    closest = [nearest(plane_positions(centre, sites), plane_positions(centre, radec)) for sites in candidates]
    vectors = unit_vectors(radec)
    size = _SHARED_BEAM * beam_width if beam_width else _SHARED_GAINS
    while True:
        keys = np.column_stack([*closest, np.floor((vectors + 1) / size).astype(np.int64)])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if len(first) <= min(_MOST_OUTLIERS, MOST_FACETS - len(facets)) or size > 2:
            break
        size *= 2
    require_few_enough(len(facets) + len(first), "Use fewer facets, or leave out the sources that are off the image")
    if beam_width and size > 10 * _SHARED_BEAM * beam_width:
        log.warn(
            f"So many components lie off the image that those within {math.degrees(size):.2g} degrees of each other "
            "share one value of the beam. For more accuracy, predict the model in parts or make the image larger."
        )
    x, y, z = (np.bincount(group.ravel(), axis) for axis in vectors.T)
    centres = np.stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))], -1)
    directions = candidates[0][closest[0][first]] if len(candidates) == 1 else centres
    return replace(
        facets,
        centres=np.vstack([facets.centres, centres]),
        directions=np.vstack([facets.directions, directions]),
        names=(*facets.names, *(f"outside_{index}" for index in range(len(first)))),
        outlines=[*facets.outlines, *np.zeros((len(first), 0, 2))],
    )

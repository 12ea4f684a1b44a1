"""Facets without pixels, which give sources off the image their Jones terms: in a prediction, or to be fitted."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid, convert_frame, unit_vectors
from facetflow.stages.core.options.facets import MOST_FACETS
from facetflow.stages.core.parsing.positions import nearest, plane_positions
from facetflow.stages.core.parsing.sexagesimal import format_dec, format_ra
from facetflow.stages.core.products.facets import OUTLIER_REACH, Facets
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.placing import pixel_owners, pixel_positions
from facetflow.stages.tessellate.cells import require_few_enough
from facetflow.stages.tessellate.directions import Directions

_MOST_OUTLIERS = 2000
_SHARED_BEAM = 1e-3  # of the half-power width, across which a beam changes by about 0.1% of its peak
_SHARED_GAINS = math.radians(1)
_FARTHEST = 0.97  # the sine of the angle from the centre, about 75 degrees


def with_outliers(facets: Facets, radec: np.ndarray, sets: Sequence[Directions], beam_width: float | None) -> Facets:
    """`facets`, and one more for each group of the positions that lie off the image.

    A group is close together, and has the same nearest direction in each of `sets`.
    """
    radec = radec[pixel_owners(radec, facets) < 0]
    if not len(radec):
        return facets
    candidates, closest = _closest_directions(facets, radec, sets)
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
    return _with_more(facets, centres, directions, "outside")


def with_fitted_outliers(facets: Facets, places: np.ndarray, sets: Sequence[Directions]) -> Facets:
    """`facets`, and one to be imaged round each of `places`, (outlier, 2) x and y. The first go first."""
    kept: list[np.ndarray] = []
    for place in np.rint(places).astype(np.int64):
        distance = min((int(np.abs(place - other).max()) for other in kept), default=np.inf)
        if distance > 2 * OUTLIER_REACH:
            kept.append(place)
        elif distance > OUTLIER_REACH:
            kept += _beside(place, kept)
    if not kept:
        return facets
    require_few_enough(len(facets) + len(kept), "Use fewer facets, or fewer outliers")
    centres = facets.grid.centre.radec(np.stack(facets.grid.lm(*np.transpose(kept)), -1))
    candidates, closest = _closest_directions(facets, centres, sets)
    directions = candidates[0][closest[0]] if len(candidates) == 1 else centres
    return replace(_with_more(facets, centres, directions, "outlier"), outlier_pixels=np.array(kept))


def listed_places(radec: Sequence[tuple[float, float]], grid: ImageGrid) -> np.ndarray:
    """(outlier, 2) x and y of the user's J2000 positions."""
    positions = convert_frame(radec, "J2000", grid.centre.frame)
    places = pixel_positions(positions, grid)
    for (ra, dec), (x, y), n in zip(radec, places.tolist(), grid.centre.lmn(positions)[:, 2].tolist()):
        name = f"image.outliers: {format_ra(ra, 1)} {format_dec(dec, 0)}"
        if n <= 0 or np.hypot(*np.abs(grid.lm(x, y)) + 2 * OUTLIER_REACH * grid.cell) > _FARTHEST:
            raise InputError(
                f"{name} is {math.degrees(math.acos(min(n, 1))):.0f} degrees from the image's centre, too near its "
                "horizon to be imaged. Leave it out, and subtract a model of it with facetflow predict."
            )
        if 0 <= x + 0.5 < grid.width and 0 <= y + 0.5 < grid.height:
            raise InputError(f"{name} lies on the image, where it is deconvolved anyway. Leave it out.")
    return places


def _beside(place: np.ndarray, kept: list[np.ndarray]) -> list[np.ndarray]:
    """A centre near `place` whose box overlaps none of the others', so that no source is fitted twice."""
    other = min(kept, key=lambda one: np.abs(place - one).max())
    axis, moved = np.abs(place - other).argmax(), place.copy()
    moved[axis] = other[axis] + np.sign(place - other)[axis] * (2 * OUTLIER_REACH + 1)
    return [moved] if np.abs(moved - kept).max(1).min() > 2 * OUTLIER_REACH else []


def _closest_directions(
    facets: Facets, radec: np.ndarray, sets: Sequence[Directions]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The sets of directions, and for each the index of the one nearest to each position."""
    centre, candidates = facets.grid.centre, [directions.radec for directions in sets]
    if len(sets) <= 1:
        candidates = [np.unique(np.vstack([*candidates, facets.directions]), axis=0)]
    return candidates, [nearest(plane_positions(centre, sites), plane_positions(centre, radec)) for sites in candidates]


def _with_more(facets: Facets, centres: np.ndarray, directions: np.ndarray, name: str) -> Facets:
    return replace(
        facets,
        centres=np.vstack([facets.centres, centres]),
        directions=np.vstack([facets.directions, directions]),
        names=(*facets.names, *(f"{name}_{index}" for index in range(len(centres)))),
        outlines=[*facets.outlines, *np.zeros((len(centres), 0, 2))],
    )

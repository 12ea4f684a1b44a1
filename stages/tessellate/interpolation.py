"""Small facets for solutions that are interpolated across the sky, and whether that is likely to help."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid, unit_vectors
from facetflow.stages.core.options.facets import MOST_FACETS, FacetOptions
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.parsing.positions import nearest
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.placing import pixel_owners, pixel_positions
from facetflow.stages.tessellate.cells import field_outline, sky_position
from facetflow.stages.tessellate.directions import Directions

_FACETS_PER_DIRECTION = 8  # the error of a facet's one gain goes as its width, and so falls to about a third
_SMALLEST = 32  # pixels; a facet's margins would outweigh it
_WIDEST_CELL = 1.4  # of the spacing
_ROW_SPACING = 0.93  # that of a hexagonal lattice's rows, over the root of a cell's area
_CLEAR_OF_DIRECTIONS = 0.7  # of the spacing


def finer_layout(
    sets: Sequence[Directions], grid: ImageGrid, options: FacetOptions, beam_size: float | None
) -> tuple[Sequence[Directions], float | None]:
    """The directions whose Voronoi cells are facets, and the size in radians to which those are then cut."""
    spacing = _spacing(sets, grid)
    is_drawn = options.regions or options.directions or options.grid or options.max_size
    if is_drawn or (beam_size and beam_size < _WIDEST_CELL * spacing):
        return sets, min(beam_size or math.inf, _WIDEST_CELL * spacing)
    return [_with_lattice(sets, grid, spacing)], beam_size


def _spacing(sets: Sequence[Directions], grid: ImageGrid) -> float:
    """In radians."""
    xy = pixel_positions(max((one.radec for one in sets), key=len), grid)
    on_image = max(1, int(((xy >= 0) & (xy < [grid.width, grid.height])).all(1).sum()))
    count = min(_FACETS_PER_DIRECTION * on_image, MOST_FACETS // 4)
    return grid.cell * max(math.sqrt(field_outline(grid).area / count), _SMALLEST)


def _with_lattice(sets: Sequence[Directions], grid: ImageGrid, spacing: float) -> Directions:
    """The solved directions, and a hexagonal lattice between them whose points are named after the nearest.

    Each solved direction, where the brightest sources are, then lies in the middle of a facet of its own.
    """
    names, radec = [name for one in sets for name in one.names], np.vstack([one.radec for one in sets])
    x0, y0, x1, y1 = field_outline(grid).bounds
    step = spacing / grid.cell
    columns, rows = max(1, round((x1 - x0) / step * _ROW_SPACING)), max(1, round((y1 - y0) / step / _ROW_SPACING))
    row, column = np.indices((rows, columns)).reshape(2, -1)
    xy = np.stack([x0 + (x1 - x0) * (column + 0.25 + row % 2 / 2) / columns, y0 + (y1 - y0) * (row + 0.5) / rows], -1)
    solved = pixel_positions(radec, grid)
    closest = nearest(solved, xy)
    kept = (np.linalg.norm(xy - solved[closest], axis=1) > _CLEAR_OF_DIRECTIONS * step) & (
        np.hypot(*grid.lm(*xy.T)) < 1
    )
    return Directions(
        (*names, *(names[one] for one in closest[kept])), np.vstack([radec, sky_position(xy[kept], grid)])
    )


def with_own_directions(facets: Facets, sets: Sequence[Directions]) -> Facets:
    """Each facet takes the solutions at its centre or, if it holds solved directions, at the nearest to that."""
    solved, directions = np.vstack([one.radec for one in sets]), facets.centres.copy()
    owners = pixel_owners(solved, facets)
    for facet in np.unique(owners[owners >= 0]):
        inside = solved[owners == facet]
        directions[facet] = inside[(unit_vectors(inside) @ unit_vectors(facets.centres[facet])).argmax()]
    return replace(facets, directions=directions, interpolate=True)


def advise(solutions: Sequence[SolutionOptions], observations: Sequence[Observation], interpolate: bool) -> None:
    """From the solutions of the first set that has data."""
    from facetflow.stages.core.formats.solutions.smoothness import try_interpolation

    index = next((index for index, one in enumerate(observations) if not one.empty_because), 0)
    if not (trial := try_interpolation(solutions, observations[index], index)):
        if interpolate:
            log.note(gains="interpolated; there are too few directions to tell whether that helps")
        return
    verdict = "is likely to help" if trial.helps else "is unlikely to help"
    log.note(
        gains=f"{'interpolated' if interpolate else 'of the nearest direction'}; facets.interpolate {verdict}: {trial}",
        gain_error_interpolated=trial.interpolated,
        gain_error_nearest=trial.nearest,
    )
    if interpolate and trial.harms:
        log.warn(f"facets.interpolate is likely to do harm, as the solutions are not smooth across the sky: {trial}.")

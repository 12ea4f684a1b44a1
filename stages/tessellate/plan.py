"""The facets that a config asks for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.regions import read_regions
from facetflow.stages.core.maths.geometry import ImageGrid, unit_vectors
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.options.jones import BeamOptions, SolutionOptions
from facetflow.stages.core.parsing.positions import nearest
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.placing import pixel_positions
from facetflow.stages.core.sky.read import read_sky
from facetflow.stages.tessellate.beam import wanted_size, warn_of_pointings, with_beam
from facetflow.stages.tessellate.cells import Cell, direction_cells, region_cells, whole_field
from facetflow.stages.tessellate.directions import Directions, read_directions
from facetflow.stages.tessellate.interpolation import advise, finer_layout, with_own_directions
from facetflow.stages.tessellate.layout import cut_cells, facets_of
from facetflow.stages.tessellate.outliers import with_fitted_outliers, with_outliers

_SAME_DIRECTION = 2e-6  # radians; more than the rounding of a position in single precision


def plan_facets(
    grid: ImageGrid,
    observations: Sequence[Observation],
    options: FacetOptions,
    solutions: Sequence[SolutionOptions] = (),
    beam: BeamOptions | None = None,
    sky: Sequence[Path] | None = None,
    outliers: np.ndarray | None = None,
) -> tuple[Facets, str]:
    """The facets, and their text for DS9. With a `sky` model, its sources off the image get facets too.

    `outliers`, (outlier, 2), are the pixels beyond the image round which sources are to be fitted.
    """
    sets = _solved_directions(solutions, observations, grid.centre.frame)
    coverage = None
    if beam and beam.model != "none":
        from facetflow.stages.core.beams.coverage import beam_coverage

        coverage = beam_coverage(beam, observations)
    elif beam:
        warn_of_pointings(observations)
    beam_width = coverage.width if coverage else None
    interpolates = options.interpolate and bool(sets)
    sites: Sequence[Directions] = sets
    size = wanted_size(coverage, options)
    if interpolates:
        sites, size = finer_layout(sets, grid, options, size)
    facets, regions = facets_of(cut_cells(_cells(grid, options, sites), grid, options, size), grid, options.blend)
    if sets:
        advise(solutions, observations, interpolates)
    elif options.interpolate and beam:  # the check leaves out both if either has a fault
        log.warn("facets.interpolate is ignored, as there are no solutions with several directions.")
    if interpolates:
        facets = with_own_directions(facets, sets)
    elif sets and (options.regions or options.directions):
        _warn_of_unused(sets[0], facets, options.regions or options.directions)
    if sky:
        facets = with_outliers(facets, read_sky(sky, grid.centre).radec, sets, beam_width)
    elif outliers is not None:
        facets = with_fitted_outliers(facets, outliers, sets)
    return with_beam(facets, coverage, options) if coverage else facets, regions


def _cells(grid: ImageGrid, options: FacetOptions, sets: Sequence[Directions]) -> list[Cell]:
    if options.regions and options.directions:
        raise InputError("facets: both regions and directions are given, but each defines the facets. Keep one.")
    if options.regions:
        return region_cells(read_regions(Path(options.regions)), grid, Path(options.regions))
    if options.directions:
        listed = read_directions(Path(options.directions), grid.centre.frame)
        if not _on_image(listed, grid).any():
            log.warn(f"No direction of {options.directions} lies on the image. Plain numbers are read as degrees.")
        return direction_cells([listed], grid)
    return direction_cells(sets, grid) if sets else whole_field(grid)


def _on_image(directions: Directions, grid: ImageGrid) -> np.ndarray:
    xy = pixel_positions(directions.radec, grid) + 0.5
    return ((xy >= 0) & (xy < [grid.width, grid.height])).all(1)


def _solved_directions(
    solutions: Sequence[SolutionOptions], observations: Sequence[Observation], frame: str
) -> list[Directions]:
    """The distinct sets of directions among the entries of `solutions`."""
    if not solutions:
        return []
    from facetflow.stages.core.formats.solutions.directions import solution_directions

    sets: list[Directions] = []
    for entry in solutions:
        found = Directions(*solution_directions([entry], [observation.path for observation in observations], frame))
        if found.names and not any(_same(found, known) for known in sets):
            sets.append(found)
    return sets


def _same(first: Directions, second: Directions) -> bool:
    a, b = unit_vectors(first.radec), unit_vectors(second.radec)
    return len(a) == len(b) and np.linalg.norm(a - b[nearest(b, a)], axis=1).max() < _SAME_DIRECTION


def _warn_of_unused(solved: Directions, facets: Facets, source: str | None) -> None:
    unused = _on_image(solved, facets.grid)
    unused[nearest(unit_vectors(solved.radec), unit_vectors(facets.directions))] = False
    if unused.any():
        log.warn(
            f"With the facets of {source}, {unused.sum()} directions of the solutions on the image, such as "
            f"{solved.names[unused.argmax()]}, are used nowhere. Were the two made for each other?"
        )

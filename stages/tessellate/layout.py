"""From areas that share a direction to facets, which also share a beam."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from facetflow.stages.core.formats.regions import format_facets
from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.options.facets import MOST_FACETS, FacetOptions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.runtime import log
from facetflow.stages.tessellate.cells import Cell, field_outline, require_few_enough, sky_position
from facetflow.stages.tessellate.polygons import overlay, pixel_runs, split, without_holes

_MOST_UNASKED = MOST_FACETS // 4  # squares that the automatic max_size may make; cuts and other uses add more
_NOTABLY_LARGER = 1.25
_SMALLEST_UNASKED = 4  # pixels


def cut_cells(cells: list[Cell], grid: ImageGrid, options: FacetOptions, wanted: float | None) -> list[Cell]:
    """Cells cut by the square grid and to the largest size. `wanted` is that size in radians, unless the user says."""
    size = _largest_size(grid, options, wanted)
    if options.grid:
        cells = _cut_by_squares(cells, grid, options.grid, options.grid)
    elif len(cells) == 1:
        # Odd counts put a facet's centre on the centre of the image, where the target usually is.
        x0, y0, x1, y1 = cells[0].area.bounds
        counts = [max(math.ceil(side / size - 1e-9), 1) | 1 for side in (x1 - x0, y1 - y0)]
        if math.prod(counts) <= MOST_FACETS and (x1 - x0, y1 - y0) == (grid.width, grid.height):
            return _cut_by_squares(cells, grid, *counts)
    result = []
    for cell in cells:
        parts = split(cell.area, size)
        result += [replace(cell, area=part, centre=None) for part in parts] if len(parts) > 1 else [cell]
        require_few_enough(len(result), "Lower facets.grid, or raise facets.max_size")
    return result


def _largest_size(grid: ImageGrid, options: FacetOptions, wanted: float | None) -> float:
    """In pixels."""
    field = field_outline(grid)
    if options.max_size:
        size = max(options.max_size / grid.cell, 1e-3)
        x0, y0, x1, y1 = field.bounds
        require_few_enough(max((x1 - x0) / size, 1) * max((y1 - y0) / size, 1), "Raise facets.max_size")
        return size
    if options.grid or wanted is None:
        return math.inf
    size = max(
        wanted / grid.cell, math.sqrt(field.area / _MOST_UNASKED), field.length / _MOST_UNASKED, _SMALLEST_UNASKED
    )
    if size * grid.cell > wanted * _NOTABLY_LARGER:
        log.warn(
            f"To keep their number down, facets are {size * grid.cell / wanted:.2g} times as wide as the beam calls "
            "for. Set facets.max_size to sample the beam more finely."
        )
    return size


def _cut_by_squares(cells: list[Cell], grid: ImageGrid, columns: int, rows: int) -> list[Cell]:
    """The parts of a square keep its centre, so that they have one beam."""
    x, y = (
        side // 2 + side * np.linspace(-0.5, 0.5, 2 * count + 1)  # edges and centres in turn
        for side, count in ((grid.width, columns), (grid.height, rows))
    )
    x[0] = y[0] = -1
    row, column = 2 * np.indices((rows, columns)).reshape(2, -1)
    squares = shapely.box(x[column], y[row], x[column + 2], y[row + 2])
    centres = np.stack([x[column + 1], y[row + 1]], -1)
    return [
        replace(cells[index], area=area, centre=centres[square])
        for index, square, area in overlay([cell.area for cell in cells], squares)
    ]


def facets_of(cells: Sequence[Cell], grid: ImageGrid, blend: float) -> tuple[Facets, str]:
    """The facets, and their text for DS9. A cell that owns no pixel is dropped."""
    runs = pixel_runs([cell.area for cell in cells], grid)
    used, runs[:, 3] = np.unique(runs[:, 3], return_inverse=True)
    cells = [cells[index] for index in used]
    require_few_enough(len(cells), "Lower facets.grid, or raise facets.max_size")
    y, x0, x1, facet = runs.T
    pixels = np.bincount(facet, x1 - x0)
    centres = np.stack([np.bincount(facet, (x1 - x0) * at) / pixels for at in ((x0 + x1 - 1) / 2, 1.0 * y)], -1)
    for index, cell in enumerate(cells):
        if cell.centre is not None and np.hypot(*grid.lm(*cell.centre)) < 1:
            centres[index] = cell.centre
    names = tuple(_distinct([cell.name for cell in cells]))
    drawn = _drawn_parts(cells, grid)
    directions = np.array([cell.direction for cell in cells])
    facets = Facets(grid, sky_position(centres, grid), directions, names, [parts[0] for parts in drawn], runs, blend)
    # A facet's point is where other programs look up its solutions; with one direction that leaves the centre free.
    points = facets.centres if (directions == [grid.centre.ra, grid.centre.dec]).all() else directions
    polygons = (
        (f"{name}.{index}" if index else name, sky_position(_overhanging(part, grid), grid), point)
        for name, parts, point in zip(names, drawn, points)
        for index, part in enumerate(parts)
    )
    return facets, format_facets(polygons, grid.centre)


def _overhanging(corners: np.ndarray, grid: ImageGrid) -> np.ndarray:
    """A polygon carried one pixel past the image where it follows the rim, as WSClean would lose the last pixels."""
    outward = (corners > np.array([grid.width, grid.height]) - 0.5001).astype(int) - (corners < -0.4999)
    along_next = (outward * np.roll(outward, -1, 0) > 0).any(1)
    along_last = np.roll(along_next, 1)
    steps = np.stack([corners + outward * along_last[:, None], corners + outward * along_next[:, None]], 1)
    return steps[np.stack([along_last != along_next, np.ones_like(along_next)], 1)]


def _distinct(names: list[str]) -> Iterator[str]:
    totals, seen = Counter(names), Counter[str]()
    for name in names:
        yield f"{name}_{seen[name]}" if totals[name] > 1 else name
        seen[name] += 1


def _drawn_parts(cells: Sequence[Cell], grid: ImageGrid) -> list[list[np.ndarray]]:
    """For each cell the corners of its simple polygons above the horizon, largest first, without mere slivers."""
    crosses_horizon = math.hypot(grid.width + 2, grid.height + 2) / 2 * grid.cell >= 1
    sky = shapely.Point(grid.width // 2, grid.height // 2).buffer((1 - 1e-9) / grid.cell, quad_segs=64)
    drawn = []
    for cell in cells:
        parts = list(without_holes(cell.area & sky)) if crosses_horizon else []
        largest, *others = sorted(parts or without_holes(cell.area), key=lambda part: -part.area)
        kept = [largest, *(part for part in others if part.area > part.length / 4)]
        drawn.append([shapely.get_coordinates(part.simplify(1e-4))[:-1] for part in kept])
    return drawn

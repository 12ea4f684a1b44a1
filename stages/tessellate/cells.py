"""The areas of an image that each share one direction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from shapely import Geometry

from facetflow.stages.core.formats.regions import Shape
from facetflow.stages.core.maths.geometry import ImageGrid, convert_frame
from facetflow.stages.core.options.facets import MOST_FACETS
from facetflow.stages.core.parsing.text import line_error, shown
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.placing import pixel_positions
from facetflow.stages.tessellate.directions import Directions
from facetflow.stages.tessellate.polygons import area_of, overlay, voronoi_cells

_WORTH_A_WARNING = 2e-3  # of the image's area; less is the rounding of a file that is meant to tile it


@dataclass(frozen=True)
class Cell:
    name: str
    area: Geometry  # in pixel coordinates
    direction: np.ndarray  # RA and Dec
    centre: np.ndarray | None = None  # x and y at which the beam is taken; None for the mean of the pixels


def field_outline(grid: ImageGrid) -> shapely.Polygon:
    """The image's rectangle, less what is wholly beyond the horizon."""
    x, y, reach = grid.width // 2, grid.height // 2, 1 / grid.cell + 0.5
    low = np.maximum([x - reach, y - reach], -0.5)
    return shapely.box(*low, min(x + reach, grid.width - 0.5), min(y + reach, grid.height - 0.5))


def sky_position(xy: np.ndarray, grid: ImageGrid) -> np.ndarray:
    return grid.centre.radec(np.stack(grid.lm(*np.moveaxis(xy, -1, 0)), -1))


def whole_field(grid: ImageGrid) -> list[Cell]:
    return [Cell("field", field_outline(grid), np.array([grid.centre.ra, grid.centre.dec]))]


def direction_cells(sets: Sequence[Directions], grid: ImageGrid) -> list[Cell]:
    """Voronoi cells. With several sets of directions, the areas in which the nearest of each set stays the same."""
    cells = _voronoi(sets[0], grid)
    for directions in sets[1:]:
        others = _voronoi(directions, grid)
        shared = overlay([cell.area for cell in cells], [cell.area for cell in others])
        cells = [
            Cell(f"{cells[a].name}+{others[b].name}", area, sky_position(_middle(area), grid)) for a, b, area in shared
        ]
        require_few_enough(len(cells), "Give the solution files the same directions")
    return cells


def _middle(area: Geometry) -> np.ndarray:
    return shapely.get_coordinates(area.centroid)[0]


def _voronoi(directions: Directions, grid: ImageGrid) -> list[Cell]:
    require_few_enough(len(directions.names), "Use fewer directions")
    areas = voronoi_cells(pixel_positions(directions.radec, grid), field_outline(grid).bounds)
    return [Cell(*entry) for entry in zip(directions.names, areas, directions.radec) if not entry[1].is_empty]


def require_few_enough(count: float, remedy: str) -> None:
    if count > MOST_FACETS:
        raise InputError(f"facets: there would be {count:.0f} facets or more, but the most is {MOST_FACETS}. {remedy}.")


def region_cells(shapes: Sequence[Shape], grid: ImageGrid, path: Path) -> list[Cell]:
    """One cell for each polygon. Where two overlap the smaller wins, and a gap goes to the nearest direction."""
    field = field_outline(grid)
    drawn = _drawn_cells(shapes, grid, path)
    areas = [area_of(cell.area & field) for cell in drawn]
    if all(area.is_empty for area in areas):
        ra, dec = np.degrees([grid.centre.ra, grid.centre.dec])
        raise InputError(
            f"{path}: none of its polygons reaches the image, which is centred on RA {ra:.4f}, Dec {dec:.4f} degrees. "
            "Use the regions made for this field."
        )
    rank = np.argsort(np.argsort([cell.area.area for cell in drawn], kind="stable"))
    tree = shapely.STRtree(areas)
    own = [
        area_of(area - shapely.union_all([areas[other] for other in tree.query(area) if rank[other] < rank[index]]))
        for index, area in enumerate(areas)
    ]
    gaps = area_of(field - shapely.union_all(areas))
    overlap = (sum(area.area for area in areas) + gaps.area) / field.area - 1
    if overlap > _WORTH_A_WARNING:
        log.warn(f"The polygons of {path} overlap on {overlap:.1%} of the image, which goes to the smaller ones.")
    if (uncovered := gaps.area / field.area) > _WORTH_A_WARNING:
        log.warn(f"The polygons of {path} miss {uncovered:.1%} of the image, which goes to the nearest directions.")
    if not gaps.is_empty:
        sites = pixel_positions(np.array([cell.direction for cell in drawn]), grid)
        for index, _, gap in overlay(voronoi_cells(sites, field.bounds), [gaps]):
            own[index] = area_of(own[index] | gap)
    return [replace(cell, area=area) for cell, area in zip(drawn, own) if not area.is_empty]


def _drawn_cells(shapes: Sequence[Shape], grid: ImageGrid, path: Path) -> list[Cell]:
    """The polygons as drawn. The last point after one is its direction; without any, its centroid is."""
    if not any(shape.kind == "polygon" and not shape.excluded for shape in shapes):
        found = f"only {shown(sorted({shape.kind for shape in shapes}))}" if shapes else "nor any other shape"
        raise InputError(f"{path} has no polygon, {found}. Draw a polygon a facet, or use it as facets.directions.")
    groups: list[list[Shape]] = []
    unused = []
    for shape in shapes:
        if shape.kind == "polygon" and not shape.excluded:
            groups.append([shape])
        elif shape.kind == "point" and groups:
            groups[-1].append(shape)
        elif shape.kind == "point":
            raise line_error(path, shape.line, "a point comes before any polygon. Put each point after its polygon")
        else:
            unused.append(shape)
    if unused:
        log.warn(f"{path}: only polygons make facets; {len(unused)} shapes, from line {unused[0].line}, are ignored.")
    require_few_enough(len(groups), f"Draw fewer polygons in {path}")
    cells = []
    for index, (polygon, *points) in enumerate(groups):
        corners = convert_frame(polygon.radec, polygon.frame, grid.centre.frame)
        if (grid.centre.lmn(corners)[:, 2] <= 0).all():
            continue
        area = area_of(shapely.make_valid(shapely.Polygon(pixel_positions(corners, grid))))
        if area.is_empty:
            raise line_error(path, polygon.line, "the polygon has no area. Check its corners")
        if points:
            direction = convert_frame(points[-1].radec[0], points[-1].frame, grid.centre.frame)
        else:
            direction = sky_position(_middle(area), grid)
        cells.append(Cell((points and points[-1].label) or polygon.label or f"polygon{index}", area, direction))
    return cells

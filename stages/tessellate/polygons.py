"""Plane geometry in pixel coordinates: Voronoi cells, cuts, and the pixels of polygons."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from shapely import Geometry, Polygon

from facetflow.stages.core.maths.geometry import ImageGrid

# Pixels are sampled just off their centres, so that none lies on an edge that is level, upright or diagonal.
_NUDGE = np.array([1.618e-7, 1e-7])
_NO_AREA = 1e-9  # square pixels


def voronoi_cells(sites: np.ndarray, bounds: Sequence[float]) -> list[Polygon]:
    """The part of a rectangle that is nearest to each of (site, 2). Of equal sites, the first takes all.

    Cutting by half-planes needs no special case for few, collinear or concentric sites, unlike a triangulation.
    """
    x0, y0, x1, y1 = bounds
    first = np.zeros(len(sites), bool)
    first[np.unique(sites, axis=0, return_index=True)[1]] = True
    cells = []
    for site, counts in zip(sites, first):
        corners = np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]) - site
        offsets = sites - site
        distances = np.hypot(*offsets.T)
        normals, limits = offsets[distances > 0] / distances[distances > 0, None], distances[distances > 0] / 2
        while counts and len(corners) > 2:
            cuts = (normals @ corners.T).max(1) > limits + 1e-9
            normals, limits = normals[cuts], limits[cuts]
            if not len(limits):
                break
            closest = limits.argmin()
            corners = _clipped(corners, corners @ normals[closest] - limits[closest])
            limits[closest] = np.inf
        cells.append(shapely.multipoints(corners + site).convex_hull if counts and len(corners) > 2 else Polygon())
    return [cell if isinstance(cell, Polygon) else Polygon() for cell in cells]


def _clipped(corners: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The part of a convex polygon where a linear function, with `heights` at its corners, is not positive."""
    kept = []
    for index in range(len(corners)):
        before, here = heights[index - 1], heights[index]
        if before * here < 0:
            kept.append(corners[index - 1] + (corners[index] - corners[index - 1]) * before / (before - here))
        if here <= 0:
            kept.append(corners[index])
    return np.array(kept)


def area_of(geometry: Geometry) -> Geometry:
    """`geometry` without the lines and points that an overlay may leave."""
    if isinstance(geometry, Polygon):
        return geometry if geometry.area > _NO_AREA else Polygon()
    return shapely.MultiPolygon(polygons_of(geometry))


def polygons_of(geometry: Geometry) -> list[Polygon]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if isinstance(part, Polygon) and part.area > _NO_AREA]


def overlay(first: Sequence[Geometry], second: Sequence[Geometry]) -> Iterator[tuple[int, int, Geometry]]:
    """Each area that one of `first` shares with one of `second`, with their indices, in order."""
    tree = shapely.STRtree(second)
    for index, geometry in enumerate(first):
        for other in np.sort(tree.query(geometry)):
            if not (shared := area_of(geometry & second[other])).is_empty:
                yield index, int(other), shared


def split(geometry: Geometry, size: float) -> list[Geometry]:
    """Parts no wider or taller than `size`: equal strips, each cut equally, which leaves few small corners."""
    return [part for strip in _strips(geometry, size, 1) for part in _strips(strip, size, 0)]


def _strips(geometry: Geometry, size: float, axis: int) -> list[Geometry]:
    low, high = np.reshape(geometry.bounds, (2, 2))
    count = math.ceil((high[axis] - low[axis]) / size - 1e-9)
    if count <= 1:
        return [geometry]
    lows, highs = np.tile(low - 1, (count, 1)), np.tile(high + 1, (count, 1))
    lows[1:, axis] = highs[:-1, axis] = np.linspace(low[axis], high[axis], count + 1)[1:-1]
    parts = map(area_of, shapely.intersection(geometry, shapely.box(*lows.T, *highs.T)))
    return [part for part in parts if not part.is_empty]


def without_holes(geometry: Geometry) -> Iterator[Polygon]:
    """Simple polygons that make up `geometry`, cut through each hole of a pixel or more."""
    for polygon in polygons_of(geometry):
        hole = next((hole for hole in map(Polygon, polygon.interiors) if hole.area >= 1), None)
        if hole is None:
            yield Polygon(polygon.exterior)
            continue
        x0, y0, x1, y1 = polygon.bounds
        for left, right in (x0 - 1, hole.centroid.x), (hole.centroid.x, x1 + 1):
            yield from without_holes(polygon & shapely.box(left, y0 - 1, right, y1 + 1))


def pixel_runs(areas: Sequence[Geometry], grid: ImageGrid) -> np.ndarray:
    """(run, 4) y, x0, x1 and the index of the area, for areas that tile the image above the horizon.

    Only the start of a run comes from its polygon; it ends where the next starts. So rounding can leave neither a
    gap nor an overlap.
    """
    y, x0, x1, owner = _crossed_spans(areas, grid).T
    reach = np.sqrt(np.maximum(1 - grid.lm(0, y)[1] ** 2, 0)) / grid.cell
    half = np.ceil(np.minimum(reach, grid.width)).astype(np.int64) - 1  # -1 in a row that is beyond the horizon
    left, right = np.maximum(grid.width // 2 - half, 0), np.minimum(grid.width // 2 + half + 1, grid.width)
    starts_row = np.diff(y, prepend=-1) != 0
    x0 = np.maximum(np.where(starts_row, 0, x0), left)
    x1 = np.minimum(np.where(np.roll(starts_row, -1), grid.width, np.roll(x0, -1)), right)
    return np.stack([y, x0, x1, owner], -1)[x1 > x0].astype(np.int32)


def _crossed_spans(areas: Sequence[Geometry], grid: ImageGrid) -> np.ndarray:
    """(span, 4) y, x0, x1 and area, sorted, by the even-odd rule."""
    parts, part_owner = shapely.get_parts(areas, return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    points -= _NUDGE
    edges = np.flatnonzero(ring[1:] == ring[:-1])
    (xa, ya), (xb, yb) = points[edges].T, points[edges + 1].T
    first, last = np.ceil(np.sort([ya, yb], axis=0)).clip(0, grid.height).astype(np.int64)
    counts = last - first
    edge = np.repeat(np.arange(len(edges)), counts)
    y = np.arange(len(edge)) - (np.cumsum(counts) - counts - first)[edge]
    x = np.ceil(xa[edge] + (xb - xa)[edge] * (y - ya[edge]) / (yb - ya)[edge]).clip(0, grid.width).astype(np.int64)
    owner = part_owner[ring_part[ring[edges]]][edge]
    crossings = np.sort((owner * grid.height + y) * (grid.width + 1) + x)
    rows, ends = np.divmod(crossings.reshape(-1, 2), grid.width + 1)
    owner, y = np.divmod(rows[:, 0], grid.height)
    spans = np.column_stack([y, ends, owner])[ends[:, 1] > ends[:, 0]]
    return spans[np.argsort(spans[:, 0] * grid.width + spans[:, 1], kind="stable")]

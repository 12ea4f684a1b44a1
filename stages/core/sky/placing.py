"""Where components lie: in which pixel, in which facet, and whether in a region."""

from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid, convert_frame, unit_vectors
from facetflow.stages.core.parsing.positions import nearest, plane_positions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components

_ON_CENTRE = 1e-3  # pixels. Outlines are rounded to a tenth of this, so nearer to a pixel's centre its owner decides.
_NEIGHBOURS = np.array([(dx, dy) for dx in (0, -1, 1) for dy in (0, -1, 1)])  # the pixel itself comes first


def facets_at(facets: Facets, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The facet in which each position, in fractional pixels, lies; -1 if its nearest pixel is off the image.

    It is the one whose outline holds the position, among the owners of the nearest pixel and of the eight around it.
    If no outline does (a facet in several parts has that of its largest), it is the owner of the nearest pixel.
    """
    shape = np.broadcast(x, y).shape
    positions = np.stack(np.broadcast_arrays(x, y), -1).reshape(-1, 2).clip(-2, max(facets.grid.shape) + 1)
    pixels = np.floor(positions + 0.5).astype(np.int64)
    owners = facets.at(*pixels.T)
    between = np.flatnonzero((owners >= 0) & (np.abs(positions - pixels).max(axis=1) > _ON_CENTRE))
    around = facets.at(*np.moveaxis(pixels[between, None] + _NEIGHBOURS, -1, 0))
    on_edge = ((around != around[:, :1]) & (around >= 0)).any(axis=1)
    doubtful, around = between[on_edge], around[on_edge]
    holds = np.zeros(around.shape, bool)
    for facet in set(around[around >= 0].tolist()):
        rows = np.flatnonzero((around == facet).any(axis=1))
        inside = _inside_polygon(np.asarray(facets.outlines[facet]), positions[doubtful[rows]])
        holds[rows] |= (around[rows] == facet) & inside[:, None]
    owners[doubtful] = around[np.arange(len(around)), holds.argmax(axis=1)]
    return owners.reshape(shape)


def owners_with_outliers(facets: Facets, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """As `facets_at`, but a position off the image may lie in an outlier's facet."""
    owners = facets_at(facets, x, y)
    return np.where(owners < 0, facets.outlier_at(x, y), owners)


def _inside_polygon(corners: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The even-odd rule: a ray from a position inside crosses an odd number of edges."""
    (x0, y0), (x1, y1) = corners.T, np.roll(corners, -1, axis=0).T
    x, y = positions.T[..., None]
    left_of_edge = (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0)
    return np.logical_xor.reduce(((y0 <= y) != (y1 <= y)) & (left_of_edge == (y1 > y0)), axis=1)


def pixel_positions(radec: np.ndarray, grid: ImageGrid) -> np.ndarray:
    """(position, 2) fractional x and y of positions in the grid's frame; the far side is beyond the horizon."""
    return np.stack(grid.xy(*plane_positions(grid.centre, radec).T), -1)


def pixel_owners(radec: np.ndarray, facets: Facets) -> np.ndarray:
    """`facets_at` for (position, 2) RA and Dec in the grid's frame."""
    return facets_at(facets, *pixel_positions(radec, facets.grid).T)


def assign_facets(components: Components, facets: Facets) -> np.ndarray:
    """The facet whose Jones terms each component gets.

    That is the one in which its centre lies, be it an outlier's; or else the nearest facet of the nearest direction.
    """
    centre = facets.grid.centre
    radec = convert_frame(components.radec, components.frame, centre.frame)
    owners = owners_with_outliers(facets, *pixel_positions(radec, facets.grid).T)
    outside = np.flatnonzero(owners < 0)
    if len(outside):
        directions, tied_to = np.unique(facets.directions, axis=0, return_inverse=True)
        closest = nearest(plane_positions(centre, directions), plane_positions(centre, radec[outside]))
        for direction in np.unique(closest):
            members, candidates = outside[closest == direction], np.flatnonzero(tied_to.ravel() == direction)
            owners[members] = candidates[
                nearest(unit_vectors(facets.centres[candidates]), unit_vectors(radec[members]))
            ]
    return owners


def inside_region(components: Components, path: Path) -> np.ndarray:
    """Whether the centre of each component lies in the shapes of a DS9 file."""
    from facetflow.stages.core.formats.regions import inside_shapes, read_regions

    shapes = read_regions(path)
    if all(shape.kind == "point" for shape in shapes):
        raise InputError(f"{path} has no polygon, box, circle or ellipse, so nothing can lie inside it. Draw one.")
    return inside_shapes(shapes, components.radec, components.frame)

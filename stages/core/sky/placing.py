"""Where components lie: in which pixel, in which facet, and whether in a region."""

from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.regions import inside_shapes, read_regions
from facetflow.stages.core.maths.geometry import ImageGrid, convert_frame, unit_vectors
from facetflow.stages.core.parsing.positions import nearest, plane_positions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components


def pixel_positions(radec: np.ndarray, grid: ImageGrid) -> np.ndarray:
    """(position, 2) fractional x and y of positions in the grid's frame; the far side is beyond the horizon."""
    return np.stack(grid.xy(*plane_positions(grid.centre, radec).T), -1)


def pixel_owners(radec: np.ndarray, facets: Facets) -> np.ndarray:
    """The facet that owns the pixel nearest to each position; -1 off the image."""
    x, y = np.floor(pixel_positions(radec, facets.grid) + 0.5).clip(-1, max(facets.grid.shape)).T
    return facets.at(x, y)


def assign_facets(components: Components, facets: Facets) -> np.ndarray:
    """The facet whose Jones terms each component gets.

    On the image that is the owner of the nearest pixel. Off it, it is the nearest facet of the nearest direction.
    """
    centre = facets.grid.centre
    radec = convert_frame(components.radec, components.frame, centre.frame)
    owners = pixel_owners(radec, facets)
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
    shapes = read_regions(path)
    if all(shape.kind == "point" for shape in shapes):
        raise InputError(f"{path} has no polygon, box, circle or ellipse, so nothing can lie inside it. Draw one.")
    return inside_shapes(shapes, components.radec, components.frame)

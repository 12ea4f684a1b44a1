"""A term of solutions, taken at each facet's own direction in place of the nearest solved one."""

from dataclasses import replace

import numpy as np

from facetflow.stages.compute_jones.term import Term
from facetflow.stages.core.formats.solutions.interpolation import Spline, mixed_gains, mixed_parameters
from facetflow.stages.core.formats.solutions.table import SAME_DIRECTION
from facetflow.stages.core.maths.geometry import convert_frame
from facetflow.stages.core.parsing.positions import nearest, plane_positions
from facetflow.stages.core.products.facets import Facets


def interpolated(term: Term, radec: np.ndarray, facets: Facets) -> Term:
    """`term` is indexed by the J2000 directions `radec`, where other terms are by the facets.

    The nearest direction's value stays where that direction is isolated, or where over half of all are flagged.
    """
    centre = facets.grid.centre
    sites = plane_positions(centre, convert_frame(radec, "J2000", centre.frame))
    points, index = np.unique(plane_positions(centre, facets.directions), axis=0, return_inverse=True)
    closest = nearest(sites, points)
    if term.shape[0] == 1 or np.ptp(sites, axis=0).max() < SAME_DIRECTION:
        first = replace(term.grid, direction_index=np.zeros(len(facets), int))
        return replace(term, grid=first, read=lambda cells: term.read(cells)[:1])
    spline = Spline(sites)
    mixing, own = spline.towards(points), nearest(spline.sites, points)
    is_isolated = np.linalg.norm(sites[closest] - spline.sites[own], axis=1) > SAME_DIRECTION

    def read(cells: slice) -> np.ndarray:
        solved = term.read(cells)[term.grid.direction_index]
        if term.law == "matrix":
            values = mixed_gains(spline, solved[spline.members], mixing, own)
        else:
            values = mixed_parameters(spline, solved[spline.members], term.law, mixing, own)
        keeps = is_isolated[:, None, None, None, None] | np.isnan(values).any(-1, keepdims=True)
        return np.where(keeps, solved[closest], values) if keeps.any() else values

    return replace(term, grid=replace(term.grid, direction_index=index.ravel()), read=read)

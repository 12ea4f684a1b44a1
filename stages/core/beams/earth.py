"""The turning of the Earth under the sky. Aberration and UT1 - UTC, each under 1e-4 rad, are left out."""

import erfa
import numpy as np

from facetflow.stages.core.maths.geometry import Direction, unit_vectors

_WGS84 = 1


def to_terrestrial(times: np.ndarray) -> np.ndarray:
    """(time, 3, 3): the matrices that take J2000 vectors to ITRF at MJD seconds."""
    days = times / erfa.DAYSEC
    return erfa.c2t00b(erfa.DJM0, days, erfa.DJM0, days, 0, 0)


def zeniths(positions: np.ndarray) -> np.ndarray:
    """(site, 3): the ITRF unit vectors of the vertical."""
    longitude, latitude, _ = erfa.gc2gd(_WGS84, positions)
    return unit_vectors(np.stack([longitude, latitude], -1))


def parallactic_angles(verticals: np.ndarray, times: np.ndarray, target: Direction) -> np.ndarray:
    """(time, site): the position angle of the zenith at a J2000 target, from north through east."""
    east, north, _ = np.moveaxis(verticals @ to_terrestrial(times) @ target.axes.T, -1, 0)
    return np.arctan2(east, north)

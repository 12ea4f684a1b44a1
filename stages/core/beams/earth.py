"""The turning of the Earth under the sky. Aberration and UT1 - UTC, each under 1e-4 rad, are left out."""

import erfa
import numpy as np

from facetflow.stages.core.maths.geometry import Direction, unit_vectors
from facetflow.stages.core.runtime.errors import InputError

_WGS84 = 1


def to_terrestrial(times: np.ndarray) -> np.ndarray:
    """(time, 3, 3): the matrices that take J2000 vectors to ITRF at MJD seconds."""
    days = times / erfa.DAYSEC
    return erfa.c2t00b(erfa.DJM0, days, erfa.DJM0, days, 0, 0)


def require_on_earth(positions: np.ndarray, path: str) -> None:
    if not np.all(np.abs(np.linalg.norm(positions, axis=1) - 6.37e6) < 5e4):
        raise InputError(
            f"{path} has antenna positions that are not on the Earth, so the parallactic angle "
            "is unknown. Mend its ANTENNA table, or set beam.rotation to none."
        )


def zeniths(positions: np.ndarray) -> np.ndarray:
    """(site, 3): the ITRF unit vectors of the vertical."""
    longitude, latitude, _ = erfa.gc2gd(_WGS84, positions)
    return unit_vectors(np.stack([longitude, latitude], -1))


def parallactic_angles(verticals: np.ndarray, times: np.ndarray, target: Direction) -> np.ndarray:
    """(time, site): the position angle of the zenith at a J2000 target, from north through east."""
    east, north, _ = np.moveaxis(verticals @ to_terrestrial(times) @ target.axes.T, -1, 0)
    return np.arctan2(east, north)

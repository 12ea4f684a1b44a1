"""Moves data from a set's own phase centre and frame to those of the image."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, Direction, convert_frame, unit_vectors

_SLAB_SAMPLES = 1 << 16
_STEP_NORTH = 1e-4  # radians


def in_frame(direction: Direction, frame: str) -> Direction:
    ra, dec = convert_frame([direction.ra, direction.dec], direction.frame, frame).tolist()
    return Direction(ra % (2 * np.pi), dec, frame)


def uvw_rotation(own: Direction, centre: Direction) -> np.ndarray | None:
    """(3, 3): `uvw @ rotation` refers to `centre` where uvw refers to `own`. None if they are the same."""
    if (own.frame == "B1950") == (centre.frame == "B1950"):
        return None if replace(own, frame=centre.frame) == centre else own.axes @ centre.axes.T
    # A change of frame also turns north, which a second point shows.
    towards, beyond = unit_vectors(convert_frame(own.radec([[0.0, 0.0], [0.0, _STEP_NORTH]]), own.frame, centre.frame))
    east = np.cross(beyond - towards, towards)
    east /= np.linalg.norm(east)
    return np.stack([east, np.cross(towards, east), towards]) @ centre.axes.T


def turn_phases(planes: Iterable[np.ndarray], path: np.ndarray, frequencies: np.ndarray) -> None:
    """Multiply each (row, chan) plane, in place, by exp(2 pi i path nu/c), with `path` (row,) in metres.

    Data go to a new centre with path = w(old) - w(new).
    """
    planes, slab = list(planes), max(1, _SLAB_SAMPLES // len(frequencies))
    for start in range(0, len(path), slab):
        turns = np.outer(path[start : start + slab], frequencies / SPEED_OF_LIGHT)
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        phasor = np.empty(angle.shape, np.complex64)
        phasor.real, phasor.imag = np.cos(angle), np.sin(angle)
        for plane in planes:
            plane[start : start + slab] *= phasor

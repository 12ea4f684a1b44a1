"""Moves data from a set's own phase centre and frame to those of the image."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, Direction, convert_frame, unit_vectors

_SLAB_SAMPLES = 1 << 16
_STEP_NORTH = 1e-4  # radians


def in_frame(direction: Direction, frame: str) -> Direction:
    ra, dec = convert_frame([direction.ra, direction.dec], direction.frame, frame).tolist()
    return Direction(ra % (2 * np.pi), dec, frame)


def separation(first: Direction, second: Direction) -> float:
    """In radians."""
    chord = np.linalg.norm(first.axes[2] - in_frame(second, first.frame).axes[2])
    return float(2 * np.arcsin(min(chord / 2, 1)))


class Rephasing:
    """The change from each field's own phase centre to that of the image."""

    def __init__(self, own: Mapping[int, Direction], centre: Direction) -> None:
        """`own` are the directions that UVW refers to, by FIELD_ID."""
        self._rotations = {field: uvw_rotation(direction, centre) for field, direction in own.items()}

    def uvw(self, own_uvw: np.ndarray, field: int) -> np.ndarray:
        """(row, 3) at the image's centre, for rows of one FIELD_ID; -1 if all fields have the same direction."""
        rotation = self._rotations[field] if field >= 0 else next(iter(self._rotations.values()))
        return own_uvw if rotation is None else own_uvw @ rotation


def extra_path(own_uvw: np.ndarray, uvw: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """(row,) metres: w(own) + u dl + v dm - w(new), which takes data to the centre that `uvw` refers to."""
    return own_uvw[:, 2] - uvw[:, 2] + own_uvw[:, :2] @ shift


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
    """Multiply each (row, chan) plane, in place, by exp(2 pi i path nu/c), with `path` (row,) in metres."""
    planes, slab = list(planes), max(1, _SLAB_SAMPLES // len(frequencies))
    for start in range(0, len(path), slab):
        turns = np.outer(path[start : start + slab], frequencies / SPEED_OF_LIGHT)
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        phasor = np.empty(angle.shape, np.complex64)
        phasor.real, phasor.imag = np.cos(angle), np.sin(angle)
        for plane in planes:
            plane[start : start + slab] *= phasor

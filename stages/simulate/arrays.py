"""Antenna layouts, and the tracks that their baselines follow as the Earth turns."""

from dataclasses import dataclass, fields

import numpy as np

from facetflow.stages.core.maths.geometry import EARTH_ROTATION, Direction

_EARTH_RADIUS = 6.365e6
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# Observations are dated beside the epoch J2000, where precession can be ignored.
_EPOCH = 51544.5 * 86400  # MJD seconds
_SIDEREAL_ANGLE_AT_EPOCH = np.radians(280.4606)


@dataclass(frozen=True)
class Array:
    telescope: str
    names: tuple[str, ...]
    positions: np.ndarray  # (antenna, 3) ITRF metres
    mount: str = "ALT-AZ"
    diameter: float = 25.0


@dataclass(frozen=True)
class Rows:
    """Coordinates of rows of a Measurement Set. Index it to pick or reorder rows."""

    time: np.ndarray  # (row,) MJD seconds
    interval: np.ndarray  # (row,) seconds
    antenna1: np.ndarray
    antenna2: np.ndarray
    uvw: np.ndarray  # (row, 3) metres, antenna 2 minus antenna 1

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(getattr(self, entry.name)[index] for entry in fields(self)))


def _on_the_ground(radius: np.ndarray, azimuth: np.ndarray, longitude_deg: float, latitude_deg: float) -> np.ndarray:
    site = Direction(np.radians(longitude_deg), np.radians(latitude_deg))
    east, north = radius * np.sin(azimuth), radius * np.cos(azimuth)
    return np.stack([east, north, np.sqrt(_EARTH_RADIUS**2 - radius**2)], -1) @ site.axes


def spiral_array(antennas: int, radius: float, core_share: float = 0.0) -> Array:
    """Stations at 53 degrees north, on a spiral that thins out towards `radius` metres.

    `core_share` of them lie within 1.5 km (or a third of the radius) of the middle, as in LOFAR.
    """
    in_core = min(round(core_share * antennas), antennas - 1)
    core_radius = min(1500.0, radius / 3) if in_core else radius / 30
    core = core_radius * ((np.arange(in_core) + 1) / max(in_core, 1)) ** 1.5 + 30
    remote = np.geomspace(radius, core_radius, antennas - in_core, endpoint=False)[::-1]
    positions = _on_the_ground(np.concatenate([core, remote]), _GOLDEN_ANGLE * np.arange(antennas), 7, 53)
    return Array("SIMULATED", tuple(f"ST{number:03d}" for number in range(antennas)), positions, "X-Y", 30.0)


def three_arm_array(antennas: int, radius: float) -> Array:
    """Dishes at 34 degrees north, along three arms of `radius` metres, as in the VLA."""
    place, arm = np.divmod(np.arange(antennas), 3)
    distance = radius * ((place + 1) / (place[-1] + 1)) ** 1.7
    positions = _on_the_ground(distance, np.radians(120 * arm - 5), -108, 34)
    return Array("SIMULATED", tuple(f"D{number:03d}" for number in range(antennas)), positions)


def transit_time(array: Array, centre: Direction) -> float:
    """A whole MJD second at which `centre` crosses the array's meridian."""
    x, y, _ = array.positions.mean(0)
    return _EPOCH + round((centre.ra - np.arctan2(y, x) - _SIDEREAL_ANGLE_AT_EPOCH) % (2 * np.pi) / EARTH_ROTATION)


def antenna_uvw(array: Array, centre: Direction, times: np.ndarray) -> np.ndarray:
    """(time, antenna, 3) metres from the middle of the array."""
    angle = (_SIDEREAL_ANGLE_AT_EPOCH + EARTH_ROTATION * (times - _EPOCH))[:, None]
    x, y, z = (array.positions - array.positions.mean(0)).T
    turned = (x + 1j * y) * np.exp(1j * angle)
    return np.stack([turned.real, turned.imag, np.broadcast_to(z, turned.shape)], -1) @ centre.axes.T


def track(array: Array, centre: Direction, times: np.ndarray, interval: float, autocorrelations: bool = False) -> Rows:
    """Every baseline at each of `times`, in time order."""
    first, second = np.triu_indices(len(array.names), 0 if autocorrelations else 1)
    uvw = antenna_uvw(array, centre, times)
    return Rows(
        np.repeat(times, len(first)),
        np.full(len(times) * len(first), float(interval)),
        np.tile(first, len(times)).astype(np.int32),
        np.tile(second, len(times)).astype(np.int32),
        (uvw[:, second] - uvw[:, first]).reshape(-1, 3),
    )

"""Directions on the sky, and the pixel grid of an image. Angles are in radians."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

SPEED_OF_LIGHT = 299792458.0
EARTH_ROTATION = 7.2921159e-5  # radians per second
_FK4_EPOCH = 2000.0


@dataclass(frozen=True)
class Direction:
    ra: float
    dec: float
    frame: str = "J2000"  # J2000, ICRS or B1950

    @property
    def axes(self) -> np.ndarray:
        """(3, 3): rows are the unit vectors east, north and towards this direction."""
        sin_ra, cos_ra, sin_dec, cos_dec = np.sin(self.ra), np.cos(self.ra), np.sin(self.dec), np.cos(self.dec)
        return np.array(
            [
                [-sin_ra, cos_ra, 0],
                [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
                [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
            ]
        )

    def lmn(self, radec: ArrayLike) -> np.ndarray:
        """Direction cosines (..., 3) of (..., 2) positions in the same frame; n is negative on the far side."""
        return unit_vectors(radec) @ self.axes.T

    def radec(self, lm: ArrayLike) -> np.ndarray:
        """Positions (..., 2) of direction cosines (..., 2); those beyond the horizon are put on it."""
        l, m = np.moveaxis(np.asarray(lm, float), -1, 0)
        x, y, z = np.moveaxis(np.stack([l, m, 1 + n_minus_one(l, m)], -1) @ self.axes, -1, 0)
        return np.stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))], -1)


def unit_vectors(radec: ArrayLike) -> np.ndarray:
    ra, dec = np.moveaxis(np.asarray(radec, float), -1, 0)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], -1)


def n_minus_one(l: ArrayLike, m: ArrayLike) -> np.ndarray:
    """n - 1 without cancellation; -1 beyond the horizon."""
    radius_squared = np.minimum(np.square(l) + np.square(m), 1)
    return -radius_squared / (1 + np.sqrt(1 - radius_squared))


def convert_frame(radec: ArrayLike, source: str, target: str) -> np.ndarray:
    """Positions (..., 2) in another frame. J2000 and ICRS, 0.02 arcsec apart, are taken as one.

    B1950 (FK4) turns slowly against the distant sky, so the conversion needs an epoch. casacore, and with it every
    program that wrote a Measurement Set, takes 2000; astropy's default of 1950 gives positions 0.2 arcsec away.
    """
    radec = np.asarray(radec, float)
    if (source == "B1950") == (target == "B1950"):
        return radec
    import erfa

    convert = erfa.fk45z if source == "B1950" else erfa.fk54z
    return np.stack(convert(radec[..., 0], radec[..., 1], _FK4_EPOCH)[:2], -1)


@dataclass(frozen=True)
class Box:
    """Pixels x0 <= x < x1, y0 <= y < y1."""

    x0: int
    x1: int
    y0: int
    y1: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def empty(self) -> bool:
        return self.x1 <= self.x0 or self.y1 <= self.y0

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """This box as an index into an array that covers `outer`."""
        return Box(self.x0 - outer.x0, self.x1 - outer.x0, self.y0 - outer.y0, self.y1 - outer.y0).slices

    def grown(self, margin: int) -> "Box":
        return Box(self.x0 - margin, self.x1 + margin, self.y0 - margin, self.y1 + margin)

    def __and__(self, other: "Box") -> "Box":
        return Box(max(self.x0, other.x0), min(self.x1, other.x1), max(self.y0, other.y0), min(self.y1, other.y1))


@dataclass(frozen=True)
class ImageGrid:
    """A SIN projection in FITS order: arrays are (y, x), y grows northward and x westward.

    The tangent point, `centre`, is on pixel (width // 2, height // 2).
    """

    width: int
    height: int
    cell: float
    centre: Direction

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def box(self) -> Box:
        return Box(0, self.width, 0, self.height)

    def lm(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return (self.width // 2 - np.asarray(x)) * self.cell, (np.asarray(y) - self.height // 2) * self.cell

    def xy(self, l: ArrayLike, m: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Fractional pixel coordinates."""
        return self.width // 2 - np.asarray(l) / self.cell, self.height // 2 + np.asarray(m) / self.cell

    def strips(self, pixels: int = 1 << 21) -> list[Box]:
        """The image as full-width strips of about `pixels` each, for work in bounded memory."""
        rows = max(1, pixels // self.width)
        return [Box(0, self.width, y, min(y + rows, self.height)) for y in range(0, self.height, rows)]

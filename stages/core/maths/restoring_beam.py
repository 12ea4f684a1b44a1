"""The Gaussian that stands for the PSF's main lobe."""

import math
from dataclasses import dataclass

import numpy as np

_FOUR_LN_2 = 4 * math.log(2)
_REACH = 2.6  # in FWHMs; the Gaussian is below 1e-8 there
_RAYS = 24
_LOBES = 4  # of the Lanczos kernel


@dataclass(frozen=True)
class RestoringBeam:
    """Full widths at half maximum, and the major axis's angle from north through east, in radians."""

    major: float
    minor: float
    angle: float

    @classmethod
    def from_axes(cls, along: float, across: float, angle: float) -> "RestoringBeam":
        """With the longer axis first and the angle from -90 to 90 degrees."""
        if across > along:
            along, across, angle = across, along, angle + math.pi / 2
        if abs(angle) > math.pi / 2:
            angle = (angle + math.pi / 2) % math.pi - math.pi / 2
        return cls(float(along), float(across), float(angle))

    @property
    def area(self) -> float:
        """Steradians."""
        return math.pi * self.major * self.minor / _FOUR_LN_2

    def stamp(self, cell: float, largest_reach: int) -> np.ndarray:
        """(y, x), odd on both sides: the beam on an image's pixels, with peak 1 in the middle."""
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        widths = math.hypot(self.major * cos, self.minor * sin), math.hypot(self.major * sin, self.minor * cos)
        rows, columns = (min(math.ceil(_REACH * width / cell), largest_reach) for width in widths)
        north, west = np.arange(-rows, rows + 1)[:, None] * cell, np.arange(-columns, columns + 1) * cell
        along, across = (north * cos - west * sin) / self.major, (north * sin + west * cos) / self.minor
        return np.exp(-_FOUR_LN_2 * (along**2 + across**2))

    def __str__(self) -> str:
        major, minor = (math.degrees(width) * 3600 for width in (self.major, self.minor))
        return f"{major:.4g} x {minor:.4g} arcsec at {math.degrees(self.angle):.1f} deg"


def fit_beam(psf: np.ndarray, cell: float) -> RestoringBeam:
    """The beam as wide at half power as the main lobe of `psf`, (y, x), which peaks on pixel (ny // 2, nx // 2).

    An ellipse fitted to the half-power contour gives the axes' directions, and the contour itself their lengths.
    A least-squares Gaussian would follow the broad plateau of a core-heavy array instead of the lobe on top of it.
    A lobe that runs off the PSF is taken to end there.
    """
    turns = np.pi * np.arange(_RAYS) / _RAYS
    circle = np.stack([np.sin(turns), np.cos(turns)], 1)
    axes, radii = np.eye(2), np.ones(2)
    for _ in range(4):  # rays spread evenly round the latest ellipse, or they would miss the tips of a fan beam
        rays = circle * radii @ axes
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        y, x = rays.T * _half_power_radii(psf, rays)
        yy, xy, xx = np.linalg.lstsq(np.stack([y * y, 2 * x * y, x * x], 1), np.ones(_RAYS))[0]
        axes = np.linalg.eigh([[yy, xy], [xy, xx]])[1].T
        radii = _half_power_radii(psf, axes)
    north, west = axes[0]
    return RestoringBeam.from_axes(2 * radii[0] * cell, 2 * radii[1] * cell, math.atan2(-west, north))


def _half_power_radii(psf: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Pixels along each unit vector (ray, 2) to where the PSF first falls to half its peak, or to its edge."""
    centre = np.array(psf.shape) // 2
    half = psf[tuple(centre)] / 2
    radii = np.min(centre / np.maximum(np.abs(rays), 1e-9), axis=1)
    searching = np.arange(len(rays))
    steps = np.linspace(0, 1, 17)
    while len(searching := searching[radii[searching] > steps[0]]):
        values = _interpolate(psf, centre + rays[searching, None] * steps[:, None])
        found = (values < half).any(1)
        for ray, profile in zip(searching[found], values[found]):
            after = max(1, int(np.argmax(profile < half)))
            radii[ray] = min(radii[ray], np.interp(half, profile[[after, after - 1]], steps[[after, after - 1]]))
        searching, steps = searching[~found], steps[-1] * np.linspace(1, 2, 17)
    return radii


def _interpolate(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Lanczos interpolation at points (..., 2), which holds for a lobe only two or three pixels wide."""
    taps = np.floor(points).astype(int)[..., None] + np.arange(1 - _LOBES, _LOBES + 1)
    distance = taps - points[..., None]
    weights = np.sinc(distance) * np.sinc(distance / _LOBES)
    weights /= weights.sum(-1, keepdims=True)
    rows, columns = (np.clip(taps[..., axis, :], 0, image.shape[axis] - 1) for axis in (0, 1))
    patches = image[rows[..., :, None], columns[..., None, :]]
    return np.einsum("...y,...yx,...x->...", weights[..., 0, :], patches, weights[..., 1, :])

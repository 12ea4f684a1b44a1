"""The Gaussian that stands for the PSF's main lobe: the restoring, or CLEAN, beam.

At an offset a along the major axis and b along the minor, it is exp(-4 ln 2 ((a / major)^2 + (b / minor)^2)), where
major and minor are full widths at half maximum. Its peak is 1, so a point of 1 Jy is restored to 1 Jy/beam
(Hogbom 1974, A&AS 15, 417).
"""

import math
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.angles import angle_unit

_FOUR_LN_2 = 4 * math.log(2)
_RAYS = 24  # directions in which the half-power contour is found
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

    @property
    def circular(self) -> "RestoringBeam":
        """The smallest round beam that holds this one."""
        return RestoringBeam(self.major, self.major, 0.0)

    def __str__(self) -> str:
        unit, size = angle_unit(self.major)
        return f"{self.major / size:.4g} x {self.minor / size:.4g} {unit} at {math.degrees(self.angle):.1f} deg"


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

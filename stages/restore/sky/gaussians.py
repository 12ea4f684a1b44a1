"""Sources as pixels. The work grows with the area that the sources cover, not with the size of the image."""

from dataclasses import dataclass

import numpy as np

from facetflow.ext.drawing import add_gaussians, pixel_sums
from facetflow.stages.core.maths.ellipses import pixel_covariances
from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.products.model import Sources

SMOOTHED_SIGMAS = 6.1  # where a restored source is cut off; it is below 1e-8 of its peak there
_PICTURE_SIGMAS = 4.0  # 3e-4 of the flux lies beyond, and is put back inside; more would only swell model.h5
# Standard deviations, in pixels:
_WELL_SAMPLED = 1.0  # from here on, a Gaussian's samples have its centroid wherever it lies between pixels
_CONTINUOUS = 8.0  # from here on, their sum is its integral to 1e-5
_THINNEST = 0.5  # a long Gaussian that was thinner would fall between pixels
_ONE_PIXEL = 0.1  # a Gaussian this small, on a pixel's centre, touches no other


@dataclass(frozen=True)
class Gaussians:
    """Gaussians that are ready to be drawn. Several may belong to one source."""

    rows: np.ndarray  # (gaussian, 5): x and y of the centre, and the covariance xx, xy, yy, in pixels
    source: np.ndarray  # (gaussian,) index of its source
    peak: np.ndarray  # (gaussian,) for each Jy of its source
    sigmas: float  # where each is cut off
    first_row: np.ndarray  # (gaussian,) the range of y that it covers
    last_row: np.ndarray

    @classmethod
    def of(
        cls, xy: np.ndarray, covariances: np.ndarray, source: np.ndarray, peak: np.ndarray, sigmas: float
    ) -> "Gaussians":
        half_height = sigmas * np.sqrt(covariances[:, 1, 1])
        return cls(_rows(xy, covariances), source, peak, sigmas, xy[:, 1] - half_height, xy[:, 1] + half_height)

    def draw(self, flux: np.ndarray, box: Box, dtype: type = np.float32) -> np.ndarray | None:
        """(plane, y, x) from the sources' `flux`, (source, plane). None if no source touches the rows of `box`."""
        near = np.flatnonzero((self.last_row >= box.y0) & (self.first_row <= box.y1 - 1))
        if not len(near):
            return None
        image: np.ndarray = np.zeros((flux.shape[1], *box.shape), dtype)
        peaks = np.ascontiguousarray(flux[self.source[near]] * self.peak[near, None], float)
        add_gaussians(self.rows[near], peaks, self.sigmas, box.x0, box.y0, image)
        return image


def smoothed(sources: Sources, beam: RestoringBeam, cell: float) -> Gaussians:
    """The sources convolved with the beam, in Jy/beam.

    Covariances add under convolution, so a source with covariance S under a beam with B is a Gaussian with S + B and
    a peak of sqrt(det B / det(S + B)) for each Jy.
    """
    own = pixel_covariances(np.array([[beam.major / cell, beam.minor / cell, beam.angle]]))
    covariances = pixel_covariances(sources.shapes) + own
    peak = np.sqrt(np.linalg.det(own) / np.linalg.det(covariances))
    xy = np.column_stack([sources.x, sources.y])
    return Gaussians.of(xy, covariances, np.arange(len(sources)), peak, SMOOTHED_SIGMAS)


def picture(sources: Sources, grid: ImageGrid) -> Gaussians:
    """The sources in Jy/pixel, each with its flux and centroid, and with no pixel of the opposite sign.

    A point is shared among the four pixels round it, by bilinear weights. A Gaussian too thin to be sampled is drawn
    on each of those four pixels with those weights, less the width that the sharing adds. Wider ones are sampled.
    """
    xy, covariances = np.column_stack([sources.x, sources.y]), pixel_covariances(sources.shapes)
    is_thin = np.linalg.eigvalsh(covariances)[:, 0] < _WELL_SAMPLED**2
    wide, thin = np.flatnonzero(~is_thin), np.flatnonzero(is_thin)
    inside = xy[thin].clip(0, [grid.width - 1, grid.height - 1])
    fraction = inside % 1
    narrowed = _at_least_sampled(covariances[thin] - (fraction * (1 - fraction))[:, None] * np.eye(2))
    sums = pixel_sums(_rows(np.zeros_like(inside), narrowed), _PICTURE_SIGMAS)
    parts = [(xy[wide], covariances[wide], wide, 1 / _wide_sums(xy[wide], covariances[wide]))]
    for corner in np.ndindex(2, 2):
        share = np.where(corner, fraction, 1 - fraction).prod(1)
        used = share > 0
        parts.append((np.floor(inside[used]) + corner, narrowed[used], thin[used], (share / sums)[used]))
    xy, covariances, source, peak = map(np.concatenate, zip(*parts))
    return Gaussians.of(xy, covariances, source, peak, _PICTURE_SIGMAS)


def _at_least_sampled(covariances: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariances)
    variances = np.maximum(variances, variances[:, 1:].clip(_ONE_PIXEL**2, _THINNEST**2))
    return axes * variances[:, None] @ axes.mT


def _wide_sums(xy: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    sums = 2 * np.pi * np.sqrt(np.linalg.det(covariances)) * -np.expm1(-(_PICTURE_SIGMAS**2) / 2)
    coarse = np.linalg.eigvalsh(covariances)[:, 0] < _CONTINUOUS**2
    sums[coarse] = pixel_sums(_rows(xy[coarse], covariances[coarse]), _PICTURE_SIGMAS)
    return sums


def _rows(xy: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.column_stack([xy, covariances[:, [0, 0, 1], [0, 1, 1]]]), float)

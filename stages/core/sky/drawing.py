"""Sources as model pixels that predict their visibilities.

A point at a fraction t between two pixels becomes the weights w on the pixels d round it that minimise

    integral over |f| <= F of |sum w_d exp(2 pi i f d) - exp(2 pi i f t)|^2,

along each axis, where F is the data's highest spatial frequency in cycles per pixel (a least-squares fractional delay:
Laakso et al. 1996, IEEE Signal Processing Magazine 13, 30). Some weights are negative: positive ones alone would blur
the point. A Gaussian is sampled if the pixels resolve it, and is otherwise a sum of such points.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from facetflow.ext.drawing import add_gaussians
from facetflow.stages.core.maths.ellipses import SIGMA_PER_FWHM, axis_vectors, pixel_covariances
from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.products.model import Sources

FINEST_FRINGE = 0.4  # cycles per pixel. Towards 0.5 the number of weights grows without bound.
_COARSEST_FRINGE = 0.05  # below it the least-squares problem is singular
_TOLERANCE = 3e-3  # of a source's flux, in any visibility, along each axis
_RESOLVED = 1.0  # pixels: with such a sigma, what sampling folds into the band is under 1e-3
_SIGMAS = 4.5  # where a model's Gaussian is cut off; 4e-5 of its flux lies beyond
_RESTORED_SIGMAS = 6.1  # below 1e-8 of the peak
_ON_PIXEL = 1e-6  # pixels
_POINTS_AT_ONCE = 1 << 13


class ModelPixels:
    """Draws `sources` in Jy/pixel, for data whose fringes have at most `fringe` cycles per pixel along each axis."""

    def __init__(self, sources: Sources, grid: ImageGrid, fringe: float) -> None:
        self._grid, self._fringe = grid, float(np.clip(fringe, _COARSEST_FRINGE, FINEST_FRINGE))
        self._reach = next(reach for reach in range(1, 32) if _worst_error(reach, self._fringe) < _TOLERANCE)
        self._wide = sources.shapes[:, :2].min(1) * SIGMA_PER_FWHM >= _RESOLVED
        self._gaussians = sources.select(self._wide)
        points = _as_points(sources, np.flatnonzero(~self._wide))
        self._points = points[np.argsort(points[:, 1])]

    def strips(self, flux: np.ndarray) -> Iterator[np.ndarray]:
        """The image of the sources' `flux`, (source,), over each of the grid's strips."""
        covariances = pixel_covariances(self._gaussians.shapes)
        peaks = flux[self._wide] / (2 * np.pi * np.sqrt(np.linalg.det(covariances)))
        for strip in self._grid.strips():
            image = _sampled(self._gaussians, covariances, peaks, _SIGMAS, strip)
            margin = 2 * self._reach  # at the image's edge, all of a point's pixels lie to one side
            first, last = np.searchsorted(self._points[:, 1], [strip.y0 - margin, strip.y1 + margin])
            for start in range(first, last, _POINTS_AT_ONCE):
                x, y, share, source = self._points[start : min(start + _POINTS_AT_ONCE, last)].T
                rows, columns = self._spread(y, self._grid.height)[:, strip.slices[0]], self._spread(x, strip.x1)
                image += (rows.T @ (columns * (share * flux[source.astype(int)])[:, None])).toarray()
            yield image

    def _spread(self, positions: np.ndarray, size: int) -> sparse.csr_array:
        """(point, pixel) along one axis. At the image's edge the weights are fitted on the pixels that exist."""
        taps = min(2 * self._reach, size)
        positions = positions.clip(-0.5, size - 0.5)
        first = (np.floor(positions).astype(int) + 1 - self._reach).clip(0, size - taps)
        weights = _weights(positions - first, taps, self._fringe)
        pixels = first[:, None] + np.arange(taps)
        starts = taps * np.arange(len(positions) + 1)
        return sparse.csr_array((weights.ravel(), pixels.ravel(), starts), (len(positions), size))


def restored(sources: Sources, flux: np.ndarray, beam: RestoringBeam, cell: float, box: Box) -> np.ndarray:
    """(y, x) Jy/beam: the sources, with `flux`, (source,), convolved with the beam. Covariances add."""
    own = pixel_covariances(np.array([[beam.major / cell, beam.minor / cell, beam.angle]]))
    covariances = pixel_covariances(sources.shapes) + own
    peaks = flux * np.sqrt(np.linalg.det(own) / np.linalg.det(covariances))
    return _sampled(sources, covariances, peaks, _RESTORED_SIGMAS, box)


def _sampled(sources: Sources, covariances: np.ndarray, peaks: np.ndarray, sigmas: float, box: Box) -> np.ndarray:
    image = np.zeros((1, *box.shape), np.float32)
    half_height = sigmas * np.sqrt(covariances[:, 1, 1])
    if (near := (sources.y + half_height >= box.y0) & (sources.y - half_height < box.y1)).any():
        rows = np.column_stack([sources.x, sources.y, covariances[:, [0, 0, 1], [0, 1, 1]]])[near]
        add_gaussians(np.ascontiguousarray(rows), peaks[near, None].astype(float), sigmas, box.x0, box.y0, image)
    return image[0]


def _weights(offsets: np.ndarray, taps: int, fringe: float) -> np.ndarray:
    """(point, tap) on the pixels 0 to taps - 1, for points at `offsets`. Each row sums to 1."""
    pixels = np.arange(taps)
    normal = np.sinc(2 * fringe * (pixels[:, None] - pixels))
    weights = np.linalg.solve(normal, np.sinc(2 * fringe * (pixels[:, None] - offsets))).T
    nearest = np.abs(offsets[:, None] - pixels) < _ON_PIXEL
    return np.where(nearest.any(1, keepdims=True), nearest, weights / weights.sum(1, keepdims=True))


def _worst_error(reach: int, fringe: float) -> float:
    """Of a point halfway between two pixels."""
    distances = np.arange(2 * reach) - (reach - 0.5)
    weights = _weights(np.array([reach - 0.5]), 2 * reach, fringe)[0]
    return float(np.abs(np.cos(2 * np.pi * np.outer(np.linspace(0, fringe, 64), distances)) @ weights - 1).max())


def _as_points(sources: Sources, chosen: np.ndarray) -> np.ndarray:
    """(point, 4): x, y, the share of its source's flux, and the index of that source."""
    is_point = ~sources.shapes[chosen, :2].any(1)
    points = chosen[is_point]
    parts = [np.column_stack([sources.x[points], sources.y[points], np.ones(len(points)), points])]
    for index, axes in zip(chosen[~is_point], axis_vectors(sources.shapes[chosen[~is_point]]) * SIGMA_PER_FWHM):
        (along, first), (across, second) = (_quadrature(sigma) for sigma in np.linalg.norm(axes, axis=0))
        east, north = axes @ np.reshape(np.meshgrid(along, across, indexing="ij"), (2, -1))
        shares = np.outer(first, second).ravel()
        x, y = sources.x[index] - east, sources.y[index] + north
        parts.append(np.column_stack([x, y, shares, np.full(len(x), index)]))
    return np.concatenate(parts)


def _quadrature(sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Places, in sigmas, and shares of points whose transform is that of a Gaussian so many pixels wide."""
    # The first alias of the comb is then under 1e-3 at the corner of the band.
    step = 1 / (math.sqrt(2) * FINEST_FRINGE * sigma + 0.62)
    count = math.floor(_SIGMAS / step)
    places = step * np.arange(-count, count + 1)
    shares = np.exp(-np.square(places) / 2)
    return places, shares / shares.sum()

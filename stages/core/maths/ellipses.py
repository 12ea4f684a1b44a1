"""The shapes of elliptical Gaussians.

A shape is (major, minor, angle): two full widths at half maximum (FWHMs), and the major axis's angle from north
through east, in radians. A Gaussian's covariance is A A^T, where the columns of A are its axes as standard deviations.
"""

import math
from collections.abc import Callable

import numpy as np

SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
_STEP = 1e-6  # radians: a central difference over this is good to 1e-10, in rounding and in curvature


def axis_vectors(shapes: np.ndarray) -> np.ndarray:
    """(n, 2, 2) from (n, 3): the columns are the major and the minor FWHM, as steps (east, north)."""
    major, minor, angle = shapes.T
    sin, cos = np.sin(angle), np.cos(angle)
    return np.moveaxis(np.array([[major * sin, minor * cos], [major * cos, -minor * sin]]), -1, 0)


def pixel_covariances(shapes: np.ndarray) -> np.ndarray:
    """(n, 2, 2) in (x, y), square pixels, from shapes (n, 3) in pixels. x grows westward."""
    axes = axis_vectors(shapes) * np.array([[-SIGMA_PER_FWHM], [SIGMA_PER_FWHM]])
    return axes @ axes.mT


def mapped_shapes(shapes: np.ndarray, lm: np.ndarray, mapping: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Shapes (n, 3) at positions `lm`, (n, 2), as they are in another plane. Widths are in radians in both.

    `mapping` takes positions (n, 2) to the other plane's (east, north). Its Jacobian skews the two axes; the singular
    vectors of the result are the new ones. Angles come back between 0 and pi, and are 0 for a point.
    """
    jacobians = np.stack([mapping(lm + step) - mapping(lm - step) for step in _STEP * np.eye(2)], -1) / (2 * _STEP)
    bearings, widths, _ = np.linalg.svd(jacobians @ axis_vectors(shapes))
    angles = np.arctan2(bearings[:, 0, 0], bearings[:, 1, 0]) % np.pi
    return np.column_stack([widths, np.where(widths[:, 0] > 0, angles, 0)])

"""Local cubic interpolation, as weights that can be used for many arrays."""

import numpy as np
from numpy.typing import ArrayLike

_MOST_UNEVEN = 3  # beside a gap this much wider than its neighbours a cubic overshoots


def cubic_weights(nodes: np.ndarray, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Indices and weights, both (point, up to 4), that interpolate values at ascending `nodes`.

    Beyond the ends the end value is kept. Where the nodes are very uneven the interpolation is linear.
    """
    points = np.clip(np.asarray(points, float), nodes[0], nodes[-1])
    order = min(4, len(nodes))
    below = np.clip(np.searchsorted(nodes, points, "right") - 1, 0, max(len(nodes) - 2, 0))
    index = np.clip(below - 1, 0, len(nodes) - order)[:, None] + np.arange(order)
    near = np.ascontiguousarray(nodes[index].T)
    weights = np.ones(near.shape)
    for own in range(order):
        for other in range(order):
            if other != own:
                weights[own] *= (points - near[other]) / (near[own] - near[other])
    if order > 2:
        gaps = np.diff(near, axis=0)
        uneven = np.flatnonzero(gaps.max(0) > _MOST_UNEVEN * gaps.min(0))
        left = below[uneven]
        fraction = (points[uneven] - nodes[left]) / (nodes[left + 1] - nodes[left])
        weights[:, uneven] = 0
        weights[left - index[uneven, 0], uneven] = 1 - fraction
        weights[left - index[uneven, 0] + 1, uneven] = fraction
    return index, weights.T


def cubic_matrix(nodes: np.ndarray, points: ArrayLike) -> np.ndarray:
    """(point, node) float32: `cubic_weights` as a matrix."""
    index, weights = cubic_weights(nodes, points)
    matrix = np.zeros((len(index), len(nodes)), np.float32)
    np.put_along_axis(matrix, index, weights, 1)
    return matrix


def bicubic_weights(
    x_nodes: np.ndarray, y_nodes: np.ndarray, x: ArrayLike, y: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Indices into a flattened (y, x) plane and float32 weights, both (point, up to 16)."""
    (columns, across), (rows, up) = cubic_weights(x_nodes, x), cubic_weights(y_nodes, y)
    shape = len(rows), rows.shape[1] * columns.shape[1]
    index = rows[:, :, None] * len(x_nodes) + columns[:, None, :]
    weights = up.astype(np.float32)[:, :, None] * across.astype(np.float32)[:, None, :]
    return index.reshape(shape), weights.reshape(shape)

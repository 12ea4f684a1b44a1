"""Smooth spectra, held as their values at a few frequencies."""

import math

import numpy as np

_STEEPEST_INDEX = 3
_TOLERANCE = 2e-6


def model_frequencies(channels: np.ndarray, bands: int) -> np.ndarray:
    """Chebyshev points in log frequency, from the lowest channel to the highest.

    There are enough of them to hold any likely power law to the gridder's best accuracy, and at least `bands`.
    """
    low, high = float(np.min(channels)), float(np.max(channels))
    if high <= low * (1 + 1e-9):
        return np.array([low])
    half_span = math.log(high / low) / 2
    count = max(2, bands)
    while 4 * (_STEEPEST_INDEX * half_span / 2) ** count / math.factorial(min(count, 100)) > _TOLERANCE:
        count += 1
    nodes = low * np.exp(half_span * (1 - np.cos(np.linspace(0, np.pi, count))))
    nodes[-1] = high
    return nodes


def interpolation_matrix(nodes: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(frequency, node): the polynomial in log frequency through values at `nodes` is this times those values."""
    if len(nodes) == 1:
        return np.ones((len(frequencies), 1))
    scale = 4 / np.log(nodes[-1] / nodes[0])  # keeps the products below near 1
    known, wanted = scale * np.log(nodes / nodes[0]), scale * np.log(np.asarray(frequencies) / nodes[0])
    barycentric = 1 / np.prod(known[:, None] - known + np.eye(len(known)), axis=1)
    distance = wanted[:, None] - known
    terms = barycentric / np.where(distance == 0, 1e-100, distance)
    return terms / terms.sum(1, keepdims=True)


def evaluate_spectra(nodes: np.ndarray, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(..., frequency) from `values`, (..., node).

    A polynomial runs away outside its nodes, so there a spectrum goes on as the power law through its two ends,
    or flat if they differ in sign.
    """
    inside = np.clip(frequencies, nodes[0], nodes[-1])
    result = values @ interpolation_matrix(nodes, inside).T
    outside = inside != frequencies
    if len(nodes) > 1 and outside.any():
        first, last = values[..., :1], values[..., -1:]
        ratio = np.divide(last, first, out=np.ones_like(first), where=first * last > 0)
        index = np.clip(np.log(ratio) / np.log(nodes[-1] / nodes[0]), -_STEEPEST_INDEX, _STEEPEST_INDEX)
        result[..., outside] *= (np.asarray(frequencies) / inside)[outside] ** index
    return result

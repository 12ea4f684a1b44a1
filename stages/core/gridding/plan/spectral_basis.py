"""The few spectra that all of a model's spectra are mixtures of, so that a tile needs only that many grids."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.spectra import interpolation_matrix, model_frequencies

_ERROR_SHARE = 0.05  # of the accuracy
_MOST_NODES = 64


@dataclass(frozen=True)
class SpectralBasis:
    frequencies: np.ndarray  # (freq,) ascending
    values: np.ndarray  # (term, freq)
    bandwidth: float  # how fast they vary, in radians per unit of log frequency; infinite if they are not smooth

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        """(term, freq) within the range of the channels; only at the channels if the spectra are not smooth."""
        if np.isfinite(self.bandwidth):
            return self.values @ interpolation_matrix(self.frequencies, frequencies).T
        return self.values[:, np.searchsorted((self.frequencies[1:] + self.frequencies[:-1]) / 2, frequencies)]


def decompose(
    spectra: Callable[[np.ndarray], np.ndarray], channels: np.ndarray, accuracy: float, smooth: bool = True
) -> tuple[np.ndarray, SpectralBasis]:
    """Mixtures, (..., term), and the basis, for `spectra`, which maps frequencies to (..., freq)."""
    tolerance = _ERROR_SHARE * accuracy
    count = len(model_frequencies(channels, 1)) + 4
    while smooth and count <= _MOST_NODES and len(channels) > 2:
        nodes = model_frequencies(channels, count)
        mixture, values, strengths = _principal(spectra(nodes), tolerance)
        degrees = np.polynomial.chebyshev.chebfit(-np.cos(np.linspace(0, np.pi, len(nodes))), values.T, len(nodes) - 1)
        sizes = np.linalg.norm(degrees * strengths, axis=1)
        if sizes[-2:].max() <= tolerance * np.linalg.norm(sizes):
            return mixture, SpectralBasis(nodes, values, _bandwidth(sizes, tolerance, np.log(nodes[-1] / nodes[0]) / 2))
        count *= 2
    mixture, values, _ = _principal(spectra(channels), tolerance)
    return mixture, SpectralBasis(channels, values, np.inf)


def _principal(fluxes: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = fluxes.reshape(-1, fluxes.shape[-1])
    if len(rows) < rows.shape[1]:
        _, strengths, vectors = np.linalg.svd(rows, full_matrices=False)
    else:
        powers, columns = np.linalg.eigh(rows.T @ rows)
        strengths, vectors = np.sqrt(np.abs(powers[::-1])), columns.T[::-1]
    terms = max(1, np.count_nonzero(strengths > tolerance * strengths[0]))
    return fluxes @ vectors[:terms].T, vectors[:terms], strengths[:terms]


def _bandwidth(sizes: np.ndarray, tolerance: float, half_span: float) -> float:
    """That of the slowest fringe whose Chebyshev coefficients, 2 (x/2)^n / n!, are no smaller than `sizes`."""
    shares = sizes / max(np.linalg.norm(sizes), 1e-300)
    half_phases = [2 * (s * math.factorial(n) / 2) ** (1 / n) for n, s in enumerate(shares) if n and s > tolerance]
    # Nodes lie evenly in frequency, not in its logarithm, where even a slow power law has a pole at zero.
    return round(1.5 * max(half_phases) / half_span + 3, 1) if half_phases else 0.0

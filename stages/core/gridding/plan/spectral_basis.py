"""A model's spectra as sums of a few basis spectra, so that a patch needs only that many grids.

A singular value decomposition (SVD) of the fluxes, (component, frequency), gives the basis. Smooth spectra are sampled
at Chebyshev points in log frequency, as many as their polynomials need; any others are sampled at every channel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.spectra import interpolation_matrix, model_frequencies

_ERROR_SHARE = 0.05  # of the accuracy, for the basis of the whole model
_GRID_ERROR_SHARE = 0.25  # for the shorter basis of one facet's grids
_MOST_FAINTNESS = 8  # no more, so that one very bright source does not spoil all the others
_USUAL_NODES, _MOST_NODES = 64, 512  # more than the usual are worth while only if the channels are more still
_FAINTEST_STOKES = 0.01  # of the brightest. Down to this, each Stokes parameter is held to the accuracy by itself.


@dataclass(frozen=True, eq=False)
class SpectralBasis:
    frequencies: np.ndarray  # (freq,) ascending, Hz
    values: np.ndarray  # (term, freq), orthonormal
    strengths: np.ndarray  # (term,) how much each counts in the model
    smooth: bool

    @classmethod
    def flat(cls) -> "SpectralBasis":
        return cls(np.ones(1), np.ones((1, 1)), np.ones(1), True)

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        """(term, freq) within the range of the channels; only at the channels if the spectra are not smooth."""
        if self.smooth:
            return self.values @ interpolation_matrix(self.frequencies, frequencies).T
        return self.values[:, np.searchsorted((self.frequencies[1:] + self.frequencies[:-1]) / 2, frequencies)]

    def weighted(self, frequencies: np.ndarray) -> np.ndarray:
        """(term, freq): the basis, each spectrum as strong as it is in the model."""
        return self.strengths[:, None] * self(frequencies)


@dataclass(frozen=True)
class GridSpectra:
    """The fewer basis spectra that one facet needs for one Stokes parameter, strongest first."""

    mixing: np.ndarray  # (own term, the model's term), orthonormal
    looseness: np.ndarray  # (own term,) by how much the relative error of each may exceed the usual

    @classmethod
    def of(cls, mixture: np.ndarray, accuracy: float, usual_norm: float) -> "GridSpectra":
        """`mixture` is (component, the model's term), with each component as bright as the data see it.

        The promise is relative to the whole prediction, so a facet fainter than `usual_norm` may be less precise.
        """
        strengths, vectors = _singular(mixture)
        if not strengths[0]:
            return cls(vectors[:0], strengths[:0])
        faintness = np.clip(usual_norm / np.linalg.norm(strengths), 1, _MOST_FAINTNESS)
        terms = _terms_needed(strengths, _GRID_ERROR_SHARE * accuracy * faintness)
        # The later terms together may add as much error as the first.
        return cls(
            vectors[:terms], faintness * np.maximum(strengths[0] / strengths[:terms] / max(1, terms - 1) ** 0.5, 1)
        )


def decompose(
    spectra: Callable[[np.ndarray], np.ndarray], channels: np.ndarray, accuracy: float, smooth: bool = True
) -> tuple[np.ndarray, SpectralBasis]:
    """Mixtures, (component, stokes, term), and the basis. `spectra` maps frequencies to (component, stokes, freq)."""
    tolerance = _ERROR_SHARE * accuracy
    count = len(model_frequencies(channels, 1)) + 4
    while smooth and len(channels) > 2 and count <= np.clip(len(channels), _USUAL_NODES, _MOST_NODES):
        nodes = model_frequencies(channels, count)
        mixture, values, strengths = _principal(spectra(nodes), tolerance)
        degrees = np.polynomial.chebyshev.chebfit(-np.cos(np.linspace(0, np.pi, len(nodes))), values.T, len(nodes) - 1)
        sizes = np.linalg.norm(degrees * strengths, axis=1)
        if sizes[-2:].max() <= tolerance * np.linalg.norm(sizes):
            return mixture, SpectralBasis(nodes, values, strengths, True)
        count *= 2
    mixture, values, strengths = _principal(spectra(channels), tolerance)
    return mixture, SpectralBasis(channels, values, strengths, False)


def _principal(fluxes: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mixtures, the basis and its strengths."""
    rows = fluxes
    if fluxes.shape[1] > 1 and fluxes.any():
        norms = np.sqrt(np.einsum("csf,csf->s", fluxes, fluxes))
        rows = fluxes / np.maximum(norms, _FAINTEST_STOKES * norms.max())[:, None]
    strengths, vectors = _singular(rows.reshape(-1, fluxes.shape[-1]))
    terms = _terms_needed(strengths, tolerance)
    return fluxes @ vectors[:terms].T, vectors[:terms], strengths[:terms]


def _singular(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, descending, and the right singular vectors."""
    if len(rows) < rows.shape[1]:
        return np.linalg.svd(rows, full_matrices=False)[1:]
    powers, columns = np.linalg.eigh(rows.T @ rows)
    return np.sqrt(np.abs(powers[::-1])), columns.T[::-1]


def _terms_needed(strengths: np.ndarray, tolerance: float) -> int:
    """So many that those left out come to no more than `tolerance` of the whole."""
    from_here_on = np.sqrt(np.cumsum(np.square(strengths[::-1]))[::-1])
    return max(1, int(np.count_nonzero(from_here_on > tolerance * from_here_on[0])))

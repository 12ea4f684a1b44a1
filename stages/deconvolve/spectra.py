"""Between the model's spectra, held at a few frequencies, and their apparent flux in each band.

The flux in a band is the mean of the spectrum over the band's channels, weighted as the data and the gains weight
them (Tasse et al. 2018, Sect. 3.5), so a spectrum is right inside each band too.
"""

import numpy as np

from facetflow.stages.core.maths.spectra import interpolation_matrix, model_frequencies
from facetflow.stages.core.products.weights import Bands
from facetflow.stages.deconvolve.psf_set import PsfSet

USUAL_INDEX = -0.7  # what is believed of a source before it is measured,
_SPREADS = 1.0, 0.3  # give or take this, and this curvature
_LEAST_SPREAD = 0.02  # of any further term across the whole band, as a share of the flux
_MOST_TERMS = 17
_SMOOTH_NODES = 12  # hold any likely Stokes I spectrum
_ALIKE_BANDS = 6  # polarised flux is taken to be smooth over this many bands, as far as the data allow
_FREE_TREND = 100
_STEEPEST = 6  # from the usual index; a wilder spectrum is fitted as a power law times a polynomial
_NEWTON_STEPS = 3


def node_frequencies(bands: Bands, stokes: str, terms: int) -> np.ndarray:
    """Polarised flux may swing from band to band. A polynomial follows that calmly only with nodes to spare."""
    smooth = min(len(bands), max(_SMOOTH_NODES, terms))
    return model_frequencies(bands.frequencies, smooth if stokes == "I" else 2 * len(bands) + 1)


class Spectra:
    def __init__(self, psfs: PsfSet, frequencies: np.ndarray, terms: int) -> None:
        self._psfs, bands = psfs, psfs.response.bands
        self.terms = min(terms, len(bands), len(frequencies), _MOST_TERMS)
        self._apparent = psfs.response.apparent(interpolation_matrix(frequencies, bands.frequencies))
        self._logs = np.log(frequencies / bands.mean_frequency)
        self._band_logs = np.log(bands.centres / bands.mean_frequency)
        self._half_span = float(np.ptp(self._logs)) / 2 or 1.0
        self._usual = np.exp(USUAL_INDEX * self._logs * (self.terms > 1))

    def in_bands(self, flux: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """(source, band) from (source, freq)."""
        result = np.empty((len(flux), self._apparent.shape[1]))
        for one in set(facet.tolist()):
            result[facet == one] = flux[facet == one] @ self._apparent[one].T
        return result

    def usual(self, facet: int) -> np.ndarray:
        """(band,): how a source of the usual spectrum appears, with an rms of 1."""
        seen = self._apparent[facet] @ self._usual
        return seen / np.sqrt(self._psfs.shares[facet] @ seen**2)

    def power_laws(self, facet: int, indices: np.ndarray) -> np.ndarray:
        """(index, band): how 1 Jy at the mean frequency appears."""
        return np.exp(np.outer(indices, self._logs)) @ self._apparent[facet].T

    def polynomials(self, facet: int) -> tuple[np.ndarray, np.ndarray]:
        """The terms of a log spectrum after the constant, (term, band), orthonormal under the bands' shares; and how
        large each is expected to be."""
        share = self._psfs.shares[facet]
        live, count = share > 0, min(self.terms, int(np.count_nonzero(share)))
        powers = (self._band_logs[live, None] / self._half_span) ** np.arange(count)
        orthogonal, triangle = np.linalg.qr(np.sqrt(share[live, None]) * powers)
        terms = np.zeros((count - 1, len(share)))
        terms[:, live] = orthogonal[:, 1:].T / np.sqrt(share[live])
        spreads = [spread * self._half_span**power for power, spread in enumerate(_SPREADS, 1)] + [0] * count
        return terms, np.maximum(spreads[: count - 1], _LEAST_SPREAD) * np.abs(triangle.diagonal()[1:]) + 1e-12

    def at_nodes(self, bands: np.ndarray, facet: np.ndarray, letter: str) -> np.ndarray:
        """(source, freq): the spectra that give `bands`, (source, band)."""
        result = np.empty((len(bands), len(self._logs)))
        for one in set(facet.tolist()):
            fit = self._curved_power_laws if letter == "I" else self._smoothest
            result[facet == one] = fit(bands[facet == one], one)
        return result

    def _smoothest(self, bands: np.ndarray, facet: int) -> np.ndarray:
        """The mean of a Matern-5/2 Gaussian process about a parabola, which is much like a spline."""
        live = self._psfs.shares[facet] > 0
        seen = self._apparent[facet, live] / self._psfs.gain[facet, live, None]
        apart = 5**0.5 * np.abs(self._logs[:, None] - self._logs) * len(live) / (2 * _ALIKE_BANDS * self._half_span)
        trend = (1 + np.outer(self._logs, self._logs) / self._half_span**2) ** min(2, len(seen) - 1)
        across = ((1 + apart + apart**2 / 3) * np.exp(-apart) + _FREE_TREND * trend) @ seen.T
        normal = seen @ across + 1e-10 * np.eye(len(seen))
        return np.linalg.solve(normal, (bands[:, live] / self._psfs.gain[facet, live]).T).T @ across.T

    def _curved_power_laws(self, bands: np.ndarray, facet: int) -> np.ndarray:
        """exp(polynomial in log frequency), by Gauss-Newton. The last step is linear, and so lets a sign change."""
        share, seen = self._psfs.shares[facet], self._apparent[facet]
        live, count = share > 0, min(self.terms, int(np.count_nonzero(share)))
        at_nodes, at_bands = (
            np.polynomial.chebyshev.chebvander(logs / self._half_span, count - 1)
            for logs in (self._logs, self._band_logs[live])
        )
        bands, seen, roots = bands[:, live], seen[live], np.sqrt(share[live])
        ratios = bands / (seen @ self._usual)
        size = np.abs(ratios).max(1, keepdims=True).clip(1e-300) * np.where(ratios @ share[live] < 0, -1, 1)[:, None]
        is_tame = (ratios / size > np.exp(-_STEEPEST * 2 * self._half_span)).all(1, keepdims=True)
        logs = np.log(np.where(is_tame, ratios / size, 1))
        spectra = self._usual * np.exp(logs * roots @ np.linalg.pinv(roots[:, None] * at_bands).T @ at_nodes.T)
        for step in range(_NEWTON_STEPS):
            slopes = (roots[:, None] * seen) @ (spectra[..., None] * at_nodes)
            normal = slopes.swapaxes(1, 2) @ slopes
            normal += 1e-13 * normal[:, :1, :1] * np.eye(count)
            misfit = (bands / size - spectra @ seen.T) * roots
            change = np.linalg.solve(normal, slopes.swapaxes(1, 2) @ misfit[..., None])[..., 0] @ at_nodes.T
            spectra *= np.exp(change.clip(-1, 1) * is_tame) if step < _NEWTON_STEPS - 1 else 1 + change
        return size * spectra

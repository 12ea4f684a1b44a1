"""The spectral index alpha (S ~ frequency^alpha) of a smoothed model, and its standard error.

With a weight w and a log frequency L for each band, alpha is the index of the power law that has the model's
r = sum(w L S) / sum(w S): the method of moments. That is exact for a power law, weights each band as the data do, and
needs only two images however many bands there are, because both sums are linear in S and so commute with smoothing.

Independent noise sigma in each band gives, to first order,

    error = sqrt(sum(w^2 (L - r)^2 sigma^2)) / sum(w (L - r)^2 S).
"""

import numpy as np

from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube
from facetflow.stages.restore.noise import band_noise

_INDICES = np.linspace(-10, 10, 2001)
_VALUES_AT_ONCE = 1 << 18  # pixels times bands


class IndexEstimator:
    """For a residual cube with Stokes I, and with data in two bands or more."""

    def __init__(self, residual: Cube, facets: Facets, beam: SmoothBeam) -> None:
        response = residual.response
        self.frequencies, self._facets, self._beam = response.bands.centres, facets, beam
        self._facet_weights = response.power @ response.bands.membership  # (facet, band)
        self._weights = self._facet_weights.sum(0) / self._facet_weights.sum()
        self._logs = np.log(self.frequencies) - self._weights @ np.log(self.frequencies)
        total, tilt = self.moments(np.exp(np.outer(_INDICES, self._logs))).T
        self._ratios = tilt / total
        # (facet, band): the noise in true flux, times the primary beam
        scaled = band_noise(residual, facets) * beam.facet_response(self.frequencies)
        self._noise = np.divide(scaled, response.gain, out=np.zeros_like(scaled), where=response.gain > 0)

    def moments(self, flux: np.ndarray) -> np.ndarray:
        """(..., 2): sum(w S) and sum(w L S), from the flux in each band, (..., band)."""
        return flux @ np.stack([self._weights, self._weights * self._logs], 1)

    def index(self, total: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """From the two moments. NaN where no power law with an index from -10 to 10 fits."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.interp(tilt / total, self._ratios, _INDICES, np.nan, np.nan)

    def error(self, x: np.ndarray, y: np.ndarray, total: np.ndarray, index: np.ndarray) -> np.ndarray:
        """(pixel,), from the first moment and the index there. NaN in a facet that has data in one band only."""
        errors, step = np.empty(len(x)), max(1, _VALUES_AT_ONCE // len(self.frequencies))
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            facet = self._facets.at(x[part], y[part])
            weights, law = self._facet_weights[facet], np.exp(np.outer(index[part], self._logs))
            with np.errstate(divide="ignore", invalid="ignore"):
                noise = self._noise[facet] / self._beam.response(x[part], y[part], self.frequencies)
                weighted = weights * law * (total[part] / (law @ self._weights))[:, None]
                offsets = self._logs - (weighted @ self._logs / weighted.sum(1))[:, None]
                error = np.linalg.norm(weights * offsets * noise, axis=1) / np.abs((weighted * offsets**2).sum(1))
            errors[part] = np.where(np.count_nonzero(weights, 1) > 1, error, np.nan)
        return errors

"""Between the model's spectra and their apparent flux in each band, which is all that a minor cycle sees."""

import numpy as np

from facetflow.stages.core.maths.spectra import interpolation_matrix
from facetflow.stages.deconvolve.optics import Optics

_INDICES = np.linspace(-5, 5, 201)
_INDEX_SPREAD = 2.0  # what is believed of a source before it is measured
_CURVATURE_SPREAD = 0.3
_LEAST_SPREAD = 0.02  # of any term across the whole band, as a share of the flux
_CHUNK = 1 << 20  # elements of a temporary array


class Spectra:
    def __init__(self, optics: Optics, frequencies: np.ndarray) -> None:
        self._optics, bands = optics, optics.response.bands
        self._apparent = optics.response.apparent(interpolation_matrix(frequencies, bands.frequencies))
        self._logs = np.log(frequencies / bands.mean_frequency)
        self._half_span = float(np.ptp(self._logs)) / 2 or 1.0
        self._chunk = max(1, _CHUNK // self._apparent[0].size)

    def in_bands(self, flux: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """(band, pixel) from (pixel, freq)."""
        result = np.empty((len(flux), self._apparent.shape[1]))
        for part in self._parts(len(flux)):
            result[part] = np.einsum("pbf,pf->pb", self._apparent[facet[part]], flux[part])
        return result.T

    def smoothest(self, bands: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """(pixel, freq): the smoothest spectra of any sign that give `bands`, (band, pixel). Flat for one band."""
        count = len(self._logs)
        scaled = (self._logs - self._logs[0]) / self._half_span - 1
        terms = np.polynomial.chebyshev.chebvander(scaled, count - 1) / (1.0 + np.arange(count)) ** 4
        terms = terms[:, : self._apparent.shape[1] * 2 - 1]
        roots = np.sqrt(self._optics.shares)
        inverse = terms @ np.linalg.pinv(roots[..., None] * self._apparent @ terms, 1e-10) * roots[:, None]
        result = np.empty((len(facet), count))
        for part in self._parts(len(facet)):
            result[part] = np.einsum("pfb,bp->pf", inverse[facet[part]], bands[:, part])
        return result

    def power_laws(
        self, bands: np.ndarray, facet: np.ndarray, x: np.ndarray, y: np.ndarray, noise: np.ndarray, terms: int
    ) -> np.ndarray:
        """(pixel, freq): the power law of each pixel's neighbourhood, times a polynomial that fits the pixel itself.

        The power law supplies the curvature inside each band. The polynomial's terms are held back where the source
        is too faint to show them, or its flux at the mean frequency would have the noise of a single band.
        """
        shares = self._optics.shares
        member, first, sums = _neighbourhoods(x, y, np.vstack([bands, np.abs(bands).mean(0)]), self._optics.beam)
        blur = np.square(noise[first] / np.maximum(sums[-1], 1e-30)).clip(1e-12, 1e6)
        index = self._index(sums[:-1] / np.maximum(sums[-1], 1e-30), facet[first], blur)
        spread = [_INDEX_SPREAD * self._half_span, _CURVATURE_SPREAD * self._half_span**2, *[0] * terms][: terms - 1]
        stiffness = np.diag([0, *np.maximum(spread, _LEAST_SPREAD) ** -2.0])
        powers = (self._logs[:, None] / self._half_span) ** np.arange(terms)
        result = np.empty((len(facet), len(self._logs)))
        for part in self._parts(len(facet)):
            near = member[part]
            shapes = np.exp(np.outer(index[near], self._logs))[..., None] * powers
            seen = self._apparent[facet[part]] @ shapes
            weighted = seen.swapaxes(1, 2) * shares[facet[part], None]
            normal = weighted @ seen
            normal += (blur[near] * normal[:, 0, 0])[:, None, None] * stiffness
            result[part] = (shapes @ np.linalg.solve(normal, weighted @ bands[:, part].T[..., None]))[..., 0]
        return result

    def _index(self, bands: np.ndarray, facet: np.ndarray, blur: np.ndarray) -> np.ndarray:
        """The likeliest index of each spectrum, (band, spectrum), whose noise variance is `blur`."""
        laws, shares = self._optics.power_laws(_INDICES), self._optics.shares
        index = np.empty(len(facet))
        for one in np.unique(facet):
            unit = laws[one] / np.sqrt(shares[one] @ np.square(laws[one]))
            members = np.flatnonzero(facet == one)
            for part in np.array_split(members, 1 + len(members) * len(_INDICES) // _CHUNK):
                fit = np.square((bands[:, part].T * shares[one]) @ unit)
                index[part] = _INDICES[np.argmax(fit - np.outer(blur[part], np.square(_INDICES / _INDEX_SPREAD)), 1)]
        return index

    def _parts(self, count: int) -> list[slice]:
        return [slice(start, start + self._chunk) for start in range(0, count, self._chunk)]


def _neighbourhoods(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, beam: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bins of half a beam: each pixel's bin, a pixel of each bin, and `values` summed over it and the eight round."""
    side, stride = max(1, round(beam / 2)), 1 << 32
    keys, first, member = np.unique(y // side * stride + x // side, return_index=True, return_inverse=True)
    own = np.array([np.bincount(member, row) for row in values])
    sums = np.zeros_like(own)
    for offset in (row * stride + column for row in (-1, 0, 1) for column in (-1, 0, 1)):
        other = np.searchsorted(keys, keys + offset).clip(max=len(keys) - 1)
        sums += own[:, other] * (keys[other] == keys + offset)
    return member, first, sums

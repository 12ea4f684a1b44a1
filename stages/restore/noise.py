"""The noise of a cube, from the median of the absolute values on a lattice of pixels, which ignores sources."""

import numpy as np

from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube

_SIGMA_PER_MEDIAN = 1.4826  # for Gaussian noise
_SAMPLES_PER_FACET = 4000  # on average; they give its noise to 2%
_WIDE_SAMPLES = 100_000  # 0.4%
_FEWEST_SAMPLES = 200  # a facet with fewer takes the noise of the whole image


def band_noise(cube: Cube, facets: Facets) -> np.ndarray:
    """(facet, band) apparent Jy/beam, in the first Stokes plane."""
    step, labels = _lattice(facets, _SAMPLES_PER_FACET * len(facets))
    order, seen = np.argsort(labels, kind="stable"), cube.response.gain > 0
    members = np.split(order, np.searchsorted(labels[order], np.arange(len(facets))))[1:]
    noise = np.zeros(seen.shape)
    for band in np.flatnonzero(seen.any(0)):
        values = cube.pixels[band, 0, ::step, ::step].flatten()
        everywhere = _robust(values[(labels >= 0) & seen[labels, band]])
        noise[:, band] = [_robust(values[own]) if len(own) >= _FEWEST_SAMPLES else everywhere for own in members]
    return noise


def noise_facts(cube: Cube, facets: Facets) -> dict[str, float]:
    """For the summary: the noise of the wide-band image in its first Stokes plane, and what the visibilities give."""
    step, labels = _lattice(facets, _WIDE_SAMPLES)
    shares, seen = cube.response.band_share.T, cube.response.gain.sum(1) > 0
    wide = np.zeros(len(labels))
    for band, share in enumerate(shares):
        wide += share[labels] * cube.pixels[band, 0, ::step, ::step].ravel()
    facts = {"noise": _robust(wide[(labels >= 0) & seen[labels]])}
    if cube.noise is None:
        return facts
    return facts | {"thermal_noise": float(cube.noise.wide[0]), "chi_squared": float(cube.noise.chi_squared[0])}


def _lattice(facets: Facets, samples: int) -> tuple[int, np.ndarray]:
    """The step between pixels that gives at least so many, and the facet of each, row by row."""
    grid = facets.grid
    step = max(1, int(np.sqrt(grid.width * grid.height / samples)))
    return step, facets.at(np.arange(0, grid.width, step), np.arange(0, grid.height, step)[:, None]).ravel()


def _robust(values: np.ndarray) -> float:
    return _SIGMA_PER_MEDIAN * float(np.median(np.abs(values))) if len(values) else 0.0

"""The thermal noise of the apparent image, from that of the visibilities."""

import numpy as np

from facetflow.stages.core.products.images import Noise, Response, VisibilityNoise


def image_noise(noise: VisibilityNoise, response: Response) -> Noise:
    """A band's variance is <w s^2> / sum(w), and the wide-band image is the mean of the bands weighted by sum(w).

    Facets differ in sum(w) only where some lack solutions. The median of those with data is taken.
    """
    weight = np.array([np.median(sums[sums > 0]) if sums.any() else 0.0 for sums in response.band_weight.T])
    variance = np.divide(noise.in_band, weight, out=np.zeros_like(noise.in_band), where=weight > 0)
    return Noise(np.sqrt(variance), np.sqrt(noise.in_wide @ weight) / weight.sum(), noise.chi_squared)

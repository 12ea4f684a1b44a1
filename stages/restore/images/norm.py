"""How bright a source of 1 Jy appears at each pixel: the paper's smooth sqrt(N) (Sects. 3.5 and 3.7).

    norm = sum over bands of share * gain * ratio

`share` is the band's part of the imaging weight, `gain` is the facet's sqrt(sum(w |M|^2) / sum(w)), and `ratio` is the
primary beam at the pixel over that at the facet's centre.
"""

from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Response
from facetflow.stages.restore.views import View


class Norm:
    """Bands are mixed as they are in the view's images, so dividing by this is exact for a flat spectrum."""

    def __init__(self, view: View, response: Response, facets: Facets, beam: SmoothBeam, min_response: float) -> None:
        bands = response.bands
        self.peaks = view.share * response.gain  # (facet, band)
        self._facets, self._beam, self._level = facets, beam, max(min_response * beam.peak, beam.lowest)
        self._channels = {
            band: _Channels(bands.frequencies[chosen], bands.weights[chosen])
            for band in view.bands
            for chosen in [bands.band == band]
        }
        self._centres = _Channels(bands.centres[view.bands], (bands.weights @ bands.membership)[view.bands])

    def image(self, box: Box) -> np.ndarray:
        """(y, x) float32; 0 in a facet with no data, and NaN beyond the horizon."""
        if not self._beam:
            return self._facets.stepped(box, self.peaks.sum(1), np.nan)
        total = np.zeros(box.shape, np.float32)
        for band, channels in self._channels.items():
            ratio = self._beam.ratio_image(box, channels.frequencies, channels.weights)
            stepped = self._facets.stepped(box, self.peaks[:, band], np.nan)
            total += np.multiply(stepped, ratio, out=stepped)
        return total

    def weak_pixels(self, box: Box) -> np.ndarray | None:
        """(y, x) bool: where the primary beam is too low to be divided out. None if it is nowhere."""
        if not self._beam or not self._level:
            return None
        weak = self._beam.response_image(box, self._centres.frequencies, self._centres.weights) < self._level
        return weak if weak.any() else None

    def weak_points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`weak_pixels`, for single pixels."""
        power = np.square(self._beam.response(x, y, self._centres.frequencies))
        return np.average(power, 1, self._centres.weights) < self._level**2 if len(x) else np.zeros(0, bool)


@dataclass(frozen=True)
class _Channels:
    frequencies: np.ndarray
    weights: np.ndarray

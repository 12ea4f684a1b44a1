"""What one island's change does to the residual of another.

Only the islands that it disturbs much are told. The other sidelobes are left to the major cycle, which removes them
exactly, so the work of a minor cycle grows with the number of sources and not with its square.
"""

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.deconvolve.islands.cutout import Cutout
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.solvers.convolution import Convolver
from facetflow.stages.deconvolve.solvers.sharpening import Pyramids, cut

DISTURBANCE = 0.1  # of a window's own peak: sidelobes of a brighter one that reach this are taken out first
_DIRECT_PIXELS = 900  # with more lit, one FFT for all the listeners is faster


class Change:
    """The change of one view of a window."""

    def __init__(
        self, drawing: np.ndarray, box: Box, facet: int, psf: int, listeners: list[Box], pyramids: Pyramids, half: int
    ) -> None:
        """`half` is the half-width of the PSFs."""
        self._drawing, self._box, self._facet, self._psf, self._pyramids = drawing, box, facet, psf, pyramids
        self._response = None
        if drawing[0].size > _DIRECT_PIXELS and np.count_nonzero(drawing[len(drawing) // 2]) > _DIRECT_PIXELS:
            x0, x1, y0, y1 = np.array([(one.x0, one.x1, one.y0, one.y1) for one in listeners]).T.tolist()
            heard = Box(min(x0), max(x1), min(y0), max(y1)) & box.grown(half)
            if not heard.empty:
                sharpened = pyramids.holding(psf, min(_longest_lag(box, heard), half + 8)).sharpened
                self._response, self._heard = Convolver(sharpened, box, heard)(drawing).copy(), heard

    def subtract_from(self, cutout: Cutout, box: Box, psfs: PsfSet) -> None:
        if self._response is None:
            response = loops.planes(len(self._drawing), *box.shape)
            sharpened = self._pyramids.holding(self._psf, _longest_lag(self._box, box)).sharpened
            loops.convolve(self._drawing, sharpened, response, self._box.x0 - box.x0, self._box.y0 - box.y0)
        else:
            x0, y0 = self._heard.x0, self._heard.y0
            response = cut(self._response, Box(box.x0 - x0, box.x1 - x0, box.y0 - y0, box.y1 - y0))
        bands, coupling = len(response), psfs.coupling(self._facet)
        for view, facet in enumerate(cutout.facets):
            seen = response if coupling[facet] == 1 else np.float32(coupling[facet]) * response
            cutout.residual[view * bands : (view + 1) * bands] -= seen


def _longest_lag(one: Box, other: Box) -> int:
    return max(one.x1 - other.x0, other.x1 - one.x0, one.y1 - other.y0, other.y1 - one.y0)

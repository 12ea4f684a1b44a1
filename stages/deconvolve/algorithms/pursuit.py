"""Matching pursuit: fit a few functions at the highest peak, subtract a share of the fit, and repeat."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from facetflow.ext.minor import Dictionary
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.field import Field

OPEN_DICTIONARIES = 4
_PATCH = 64  # pixels; the inner loop works on the patch of a peak and the eight round it
_OPEN_PATCHES = 512
_RUNAWAY = 2  # a peak that grows by this much shows that the stamps do not describe what is left
_DWELL = 0.7  # a patch is cleaned to this share of the highest peak, so that PSFs are not swapped at every step


class Pursuit:
    def __init__(self, field: Field, dictionary: Callable[[int], Dictionary], gain: float, iterations: int) -> None:
        """`dictionary` gives the functions for a PSF."""
        self._field, self._gain, self._left = field, gain, iterations
        self._dictionary = lru_cache(OPEN_DICTIONARIES)(dictionary)
        self._territory = lru_cache(_OPEN_PATCHES)(field.optics.territory)
        self._progress = log.Progress()
        self._first = field.refresh()

    def run(self, floor: float = 0.0) -> None:
        """Clean until the peak is down to `floor` or to the field's stop level, or the residual starts to grow."""
        field, lowest = self._field, self._field.refresh()
        deepest = max(float(field.levels.stop.min()), 1e-30)
        if not self._left:
            return
        while self._left > 0:
            row, column = np.unravel_index(np.argmax(field.peaks), field.peaks.shape)
            peak = float(field.peaks[row, column])
            lowest = min(lowest, peak)
            if peak <= floor:
                return
            if not peak < _RUNAWAY * lowest:
                field.diverged = True
                break
            x, y = field.blocks.peak_pixel(int(row), int(column))
            psf = field.optics.psf_at(x, y)
            left, top = x - x % _PATCH, y - y % _PATCH
            box = Box(left, left + _PATCH, top, top + _PATCH).grown(_PATCH) & field.optics.grid.box
            own = self._territory(psf, box).view(np.uint8)
            most = min(self._left, 1000)
            coupling = field.optics.coupling(field.optics.psfs[psf].facet)
            done = field.blocks.pursue(
                self._dictionary(psf), coupling, own, box.x0, box.y0, max(floor, _DWELL * peak), self._gain, most
            )
            self._left -= max(done, 1)
            self._progress(float(np.log(max(self._first / peak, 1)) / np.log(max(self._first / deepest, 2))))
        field.cut_short, self._left = not field.diverged, 0

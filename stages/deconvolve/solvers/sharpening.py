"""The filter that undoes the extra width with which components are drawn (see ext/islands/gaussians.pyx).

A drawn point, filtered, is an interpolation kernel: exact on a pixel, and between pixels good to 0.3% at four pixels
to a beam. The filter is applied once to the residual and twice to the PSF, so that no drawing needs it.
"""

import math
from functools import cache, lru_cache
from threading import Lock

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.deconvolve.psf_set import PsfSet

RADIUS = 6  # pixels
_USUAL_FREQUENCY = 0.2  # cycles a pixel, in an image with three or four pixels to a beam
_SMALL_PSF = 96  # pixels from the middle; so small a cut-out is kept for many PSFs
_OPEN_SMALL, _OPEN_LARGE = 128, 6


@cache
def taps(is_well_sampled: bool = True) -> np.ndarray:
    """The least-squares inverse of the sampled Gaussian, best at the frequencies that the image holds."""
    frequencies, offsets = np.linspace(0, 0.5, 101), np.arange(-RADIUS, RADIUS + 1)
    waves = np.cos(2 * np.pi * np.outer(frequencies, offsets))
    drawn = waves @ np.exp(-(offsets**2) / (2 * loops.SEED_VARIANCE)) / math.sqrt(2 * np.pi * loops.SEED_VARIANCE)
    weights = np.exp(-np.square(frequencies / _USUAL_FREQUENCY)) + (0 if is_well_sampled else 1)
    return np.linalg.lstsq(waves * (weights * drawn)[:, None], weights)[0].astype(np.float32)


def cut(image: np.ndarray, box: Box) -> np.ndarray:
    """A copy of a box of (plane, y, x), laid out for the loops, and 0 beyond the image."""
    part = loops.planes(len(image), *box.shape)
    height, width = image.shape[1:]
    if box.x0 >= 0 and box.y0 >= 0 and box.x1 <= width and box.y1 <= height:
        part[...] = image[:, box.y0 : box.y1, box.x0 : box.x1]
    elif not (common := box & Box(0, width, 0, height)).empty:
        part[:, *common.within(box)] = image[:, *common.slices]
    return part


def sharpen(padded: np.ndarray, filter_taps: np.ndarray) -> np.ndarray:
    """The filtered image, without the rim of half the taps that `padded` has."""
    rim = len(filter_taps) // 2
    result = loops.planes(len(padded), padded.shape[1] - 2 * rim, padded.shape[2] - 2 * rim)
    loops.filter_images(padded, result, filter_taps, rim, rim)
    return result


class Pyramids:
    """The PSFs as the loops take them, cut to a few sizes and made when first needed."""

    def __init__(self, psfs: PsfSet) -> None:
        self._psfs, self._locks = psfs, [Lock() for _ in psfs.psfs]
        self._small, self._large = (lru_cache(count)(self._make) for count in (_OPEN_SMALL, _OPEN_LARGE))

    def holding(self, psf: int, lag: int) -> loops.PsfPyramid:
        """One that holds every lag up to `lag` pixels."""
        half = _SMALL_PSF
        while half < lag + 4:
            half = 3 * half // 2
        with self._locks[psf]:
            return (self._small if half == _SMALL_PSF else self._large)(psf, half)

    def _make(self, psf: int, half: int) -> loops.PsfPyramid:
        pixels = np.asarray(self._psfs.psfs[psf].pixels)
        middle = pixels.shape[-1] // 2
        padded = cut(pixels, Box(middle, middle + 1, middle, middle + 1).grown(half + 2 * RADIUS))
        once = taps(self._psfs.is_well_sampled)
        return loops.PsfPyramid(sharpen(padded, np.convolve(once, once)))

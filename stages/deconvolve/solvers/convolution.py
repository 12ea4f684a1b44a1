"""Convolution with a PSF, by FFT."""

import numpy as np

from facetflow.stages.core.maths.geometry import Box


class Convolver:
    """Takes images (band, y, x) on the box `source` to their response on the box `target`."""

    def __init__(self, psf: np.ndarray, source: Box, target: Box) -> None:
        from ducc0 import fft

        half = psf.shape[-1] // 2
        lags = Box(target.x0 - source.x1 + 1, target.x1 - source.x0, target.y0 - source.y1 + 1, target.y1 - source.y0)
        whole = Box(-half, half + 1, -half, half + 1)
        known = lags & whole
        # Long enough that no lag in use wraps on to a known one.
        height = max(lags.y1 - known.y0, known.y1 - lags.y0, source.shape[0], target.shape[0])
        width = max(lags.x1 - known.x0, known.x1 - lags.x0, source.shape[1], target.shape[1])
        self._shape = fft.good_size(height), fft.good_size(width, True)
        kernel = np.zeros((len(psf), *self._shape), np.float32)
        kernel[:, : known.shape[0], : known.shape[1]] = psf[:, *known.within(whole)]
        kernel = np.roll(kernel, (known.y0 + source.y0 - target.y0, known.x0 + source.x0 - target.x0), (1, 2))
        self._transfer = fft.r2c(kernel, axes=(1, 2), inorm=2)
        self._source, self._target = source.shape, target.shape
        self._padded = np.zeros((len(psf), source.shape[0], self._shape[1]), np.float32)
        self._spectrum = np.empty_like(self._transfer)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Rows that are only padding are never transformed."""
        from ducc0 import fft

        (height, width), spectrum = self._source, self._spectrum
        self._padded[:, :, :width] = images
        fft.r2c(self._padded, axes=(2,), out=spectrum[:, :height])
        spectrum[:, height:] = 0
        fft.c2c(spectrum, axes=(1,), out=spectrum)
        spectrum *= self._transfer
        fft.c2c(spectrum, axes=(1,), forward=False, out=spectrum)
        rows = fft.c2r(spectrum[:, : self._target[0]], axes=(2,), lastsize=self._shape[1], forward=False)
        return rows[:, :, : self._target[1]]


class LazyConvolver:
    """Within one box. Most islands are too small to need it, so the PSF is transformed at the first call."""

    def __init__(self, psf: np.ndarray, box: Box) -> None:
        self._psf, self._box = psf, box
        self._convolver: Convolver | None = None

    def __call__(self, images: np.ndarray) -> np.ndarray:
        self._convolver = self._convolver or Convolver(self._psf, self._box, self._box)
        return self._convolver(images)

"""One Stokes plane of a residual cube: its peak, its rms, and its noise at each place and on each scale."""

import math
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.deconvolve.control.noise import BLOCK, local_noise, robust_sigma
from facetflow.stages.deconvolve.control.smoothed import Smoothed, ever_smoother, in_quadrature, wide_band
from facetflow.stages.deconvolve.islands.windows import IslandMap
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.solvers.scales import Scales

_THERMAL_DOUBT = 1.5  # the thermal noise is a floor to the local noise, unless the image is this much quieter
_NOISE_FACTORS = (
    0.4,
    2.0,
)  # under Briggs weights wide scales are quieter than the PSF implies, and with confusion louder
_LEAST_PATCHES = 30  # independent ones, for the noise on a scale to be measured
_FEW_TRIALS = 0.6  # 3 sigma among the few patches of a broad scale is as rare as 5 sigma among all the beams
_SAMPLES_A_SIDE = 256


@dataclass(frozen=True)
class ResidualStats:
    """Levels are in apparent Jy/beam. The peak and the rms keep to the user's mask."""

    peak: float  # in size
    deepest: float  # the size of the most negative pixel
    rms: float
    typical_noise: float
    thermal_noise: float  # 0 if unknown
    noise: np.ndarray  # a map of blocks
    noise_factors: np.ndarray  # (scale,) the noise of a peak's strength, over that of a point's
    band_penalty: float  # sigmas that noise adds to a peak in `images`
    images: list[Smoothed]  # for each scale; in Q, U and V the rms across the bands

    def noise_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.noise[np.rint(y).astype(int) // BLOCK, np.rint(x).astype(int) // BLOCK].astype(float)


def measure_plane(
    cube: Cube, plane: int, psfs: PsfSet, scales: Scales, fitted: IslandMap, allowed: Mask | None, threads: int
) -> ResidualStats:
    bands = np.asarray(cube.pixels)[:, plane]
    wide = wide_band(bands, psfs, threads)
    highest, deepest, rms = _extremes_and_rms(wide, psfs, allowed, threads)
    noise, typical = local_noise(wide.pixels, fitted, psfs, threads)
    thermal = float(cube.noise.wide[plane]) if cube.noise else 0.0
    noise = np.maximum(noise, np.float32(min(thermal, _THERMAL_DOUBT * typical)))
    images = list(ever_smoother(wide, scales, psfs, threads))
    factors, penalty = _noise_factors(images, scales, psfs), 0.0
    if cube.stokes[plane] != "I":
        images = in_quadrature(bands, scales, psfs, threads)
        penalty = math.sqrt(np.count_nonzero(psfs.share(psfs.central_psf))) - 1
    return ResidualStats(max(highest, deepest), deepest, rms, typical, thermal, noise, factors, penalty, images)


def _extremes_and_rms(image: Smoothed, psfs: PsfSet, allowed: Mask | None, threads: int) -> tuple[float, float, float]:
    def of_strip(rows: slice) -> tuple[float, float, float]:
        pixels = image.pixels[rows]
        if allowed is not None:
            pixels = pixels * allowed.pixels(Box(0, psfs.grid.width, rows.start, rows.stop))
        return float(pixels.max()), -float(pixels.min()), float(np.einsum("yx,yx->y", pixels, pixels).sum(dtype=float))

    highest, deepest, squares = zip(*ordered_map(of_strip, image.strips(), threads))
    runs = psfs.facets.runs[psfs.usable[psfs.facets.runs[:, 3]]] if allowed is None else allowed.runs
    return (
        max(highest),
        max(deepest),
        math.sqrt(sum(squares) / max(1, int((runs[:, 2] - runs[:, 1]).sum(dtype=np.int64)))),
    )


def _noise_factors(images: list[Smoothed], scales: Scales, psfs: PsfSet) -> np.ndarray:
    sigmas: list[float] = []
    for image, width, response in zip(images, scales.widths, scales.responses):
        stride = max(1, max(image.pixels.shape) // _SAMPLES_A_SIDE)
        is_measured = not sigmas or math.prod(psfs.grid.shape) >= _LEAST_PATCHES * (2 * width) ** 2
        if is_measured:
            sigmas.append(float(robust_sigma(image.pixels[::stride, ::stride].ravel())) / response**0.5)
        else:
            sigmas.append(sigmas[-1] if len(sigmas) < scales.in_islands else min(sigmas[-1], _FEW_TRIALS * sigmas[0]))
    factors = np.clip(np.array(sigmas) / sigmas[0], *_NOISE_FACTORS) if sigmas[0] > 0 else np.ones(len(sigmas))
    return factors / math.sqrt(scales.responses[0])

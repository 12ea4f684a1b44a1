"""Imaging weights: natural, uniform and robust (Briggs 1995, PhD thesis, New Mexico Tech), with a Gaussian taper.

With w a sample's data weight and W the sum of those in its uv cell, every scheme is w / (offset + slope W):

    natural   offset 1, slope 0
    uniform   offset 0, slope 1
    briggs    offset 1, slope (5 * 10^-robust)^2 sum(W) / sum(W^2)

A taper of FWHM theta on the sky multiplies that by exp(-(pi theta r)^2 / (4 ln 2)), with r the uv distance in
wavelengths.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.ext.density import apply_weighting
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.options.data import WeightingOptions
from facetflow.stages.weigh.density import Samples, measure_density


@dataclass(frozen=True)
class Weighed:
    weight: np.ndarray | None  # None if they are the data's own
    channel_sums: np.ndarray  # (chan,)
    bad_cross_sums: np.ndarray  # (chan,) the part of those whose cross hands are bad
    beyond_nyquist: int  # samples that have lost their weight to it


@dataclass(frozen=True)
class Scheme:
    root_density: np.ndarray
    offset: float
    slope: float
    taper: float  # FWHM on the sky in radians, or 0

    @classmethod
    def for_samples(cls, blocks: Sequence[Samples], options: WeightingOptions, threads: int) -> "Scheme":
        taper = options.taper or 0.0
        if options.scheme == "natural":
            return cls(np.zeros((1, 1), np.float32), 1, 0, taper)
        density = measure_density(blocks, threads)
        if options.scheme == "uniform":
            return cls(density.root, 0, 1, taper)
        mean_density = density.total_of_squares / density.total if density.total else 1.0
        return cls(density.root, 1, (5 * 10**-options.robust) ** 2 / mean_density, taper)

    def weigh(self, block: Samples) -> Weighed:
        weight, scales = block.weight[...], block.scales
        if not self.slope and not self.taper and block.largest_uv().max() <= scales[2][-1]:
            return Weighed(None, *_channel_sums(weight, block), 0)
        taper = (np.pi * self.taper * block.frequencies / SPEED_OF_LIGHT) ** 2 / (4 * np.log(2))
        result = np.empty(weight.shape, np.float32)
        beyond = apply_weighting(
            block.uvw[...], weight, *scales, self.root_density, self.offset, self.slope, taper, result
        )
        return Weighed(result if self.slope or self.taper or beyond else None, *_channel_sums(result, block), beyond)


def _channel_sums(weight: np.ndarray, block: Samples) -> tuple[np.ndarray, np.ndarray]:
    sums = weight.sum(0, dtype=float)
    if block.cross_flags is None:
        return sums, np.zeros_like(sums)
    return sums, (weight * block.cross_flags[...]).sum(0, dtype=float)

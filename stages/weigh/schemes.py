"""Imaging weights. With W the density in a sample's cell, every scheme is w / (offset + slope W), times a taper."""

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
    channel_sums: np.ndarray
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
        if not self.slope and not self.taper and block.reach().max() <= scales[2][-1]:
            return Weighed(None, weight.sum(0, dtype=float), 0)
        taper = (np.pi * self.taper * block.frequencies / SPEED_OF_LIGHT) ** 2 / (4 * np.log(2))
        result = np.empty(weight.shape, np.float32)
        beyond = apply_weighting(
            block.uvw[...], weight, *scales, self.root_density, self.offset, self.slope, taper, result
        )
        return Weighed(result if self.slope or self.taper or beyond else None, result.sum(0, dtype=float), beyond)

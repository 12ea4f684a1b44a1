"""Imaging weights: natural, uniform and robust (Briggs 1995, PhD thesis, New Mexico Tech).

With w a sample's data weight and W the sum of those in its uv cell, every scheme is w / (offset + slope W):

    natural   offset 1, slope 0
    uniform   offset 0, slope 1
    briggs    offset 1, slope (5 * 10^-robust)^2 sum(W) / sum(W^2)

The cap on outlying weights comes next, and the tapers last.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.ext.density import apply_weighting
from facetflow.stages.core.options.data import WeightingOptions
from facetflow.stages.weigh.cap import cap_factors
from facetflow.stages.weigh.density import measure_density
from facetflow.stages.weigh.samples import Samples
from facetflow.stages.weigh.tapers import taper_table


@dataclass(frozen=True)
class Weighed:
    weight: np.ndarray | None  # None if they are the data's own
    channel_sums: np.ndarray  # (chan,)
    bad_cross_sums: np.ndarray  # (chan,) the part of those whose cross hands are bad
    beyond_nyquist: int  # samples that have lost their weight to it


@dataclass(frozen=True)
class Scheme:
    root_density: np.ndarray  # (plane, v, u)
    offset: float
    slopes: np.ndarray  # (plane,)
    options: WeightingOptions

    @classmethod
    def for_samples(
        cls,
        blocks: Sequence[Samples],
        planes: int,
        options: WeightingOptions,
        threads: int,
        progress: Callable[[float], None],
    ) -> "Scheme":
        if options.scheme == "natural":
            return cls(np.zeros((planes, 1, 1), np.float32), 1, np.zeros(planes), options)
        density = measure_density(blocks, planes, threads, progress)
        offset, slopes = 0, np.ones(planes)
        if options.scheme == "briggs":
            mean = np.divide(density.total_of_squares, density.total, out=np.ones(planes), where=density.total > 0)
            offset, slopes = 1, (5 * 10**-options.robust) ** 2 / mean
        if options.cap:
            cap_factors(density.root, offset, slopes, options.cap, options.cap_window, threads)
        return cls(density.root, offset, slopes, options)

    def weigh(self, samples: Samples) -> Weighed:
        weight, tapers = samples.weight, taper_table(self.options, samples.frequencies)
        reweighs = bool(self.slopes.any() or len(tapers))
        if not reweighs and samples.largest_uv.max() <= samples.scales[2][-1]:
            return Weighed(None, weight.sum(0, dtype=float), _bad_cross_sums(weight, samples), 0)
        result, sums = np.empty(weight.shape, np.float32), np.zeros(weight.shape[1])
        placed = samples.block.uvw[...], weight, samples.planes, *samples.scales
        beyond = apply_weighting(*placed, self.root_density, self.offset, self.slopes, tapers, result, sums)
        return Weighed(result if reweighs or beyond else None, sums, _bad_cross_sums(result, samples), beyond)


def _bad_cross_sums(weight: np.ndarray, samples: Samples) -> np.ndarray:
    if (flags := samples.block.cross_flags) is None:
        return np.zeros(weight.shape[1])
    return (weight * samples.of(flags)).sum(0, dtype=float)

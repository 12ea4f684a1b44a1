"""How deep to clean, in this cycle and in the whole run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.psf_set import HIGH_SIDELOBES, PsfSet

AUTOMATIC_SIGMAS = 3
_ROUNDING = 1e-7  # of the dirty peak: what single precision can hold
_ACCURACY_SHARE = 0.1  # errors of the visibilities average down in the image by at least this
_DEEPEST_FOR_JY = 1.5  # sigmas, in the automatic mask: a threshold in Jy may lie under the noise by mistake
_DEEPEST = 0.3  # sigmas, whatever the threshold
_DEEPEST_ON_TRIAL = 1.0  # sigmas
_OVERSHOOT = 0.8  # of the threshold, so that peaks left just under it do not call for another major cycle
_DEPTHS = 0.02, 0.3  # the range of the automatic peak factor
_KEPT = 0.9  # of the level at which a component enters, so that it does not come and go


@dataclass(frozen=True)
class Levels:
    """A peak is cleaned if it is brighter than `least_jy`, and stronger than so many sigmas of the local noise."""

    seed_sigmas: float  # anywhere
    mask_sigmas: float  # in the mask
    least_jy: float
    threshold_sigmas: float  # as the user gave it

    @classmethod
    def of(cls, options: DeconvolveOptions, accuracy: float, dirty_peak: float, psfs: PsfSet, sparse: bool) -> "Levels":
        """`sparse` tells that the cube is of sparsified data, whose noise the threshold was not meant for."""
        sigmas = (options.threshold_sigma or 0) if options.threshold else AUTOMATIC_SIGMAS
        least = max(
            options.threshold_jy or 0, dirty_peak * (_ROUNDING if options.threshold else _ACCURACY_SHARE * accuracy)
        )
        deepest = _DEEPEST_FOR_JY if options.masks_automatically and options.threshold_sigma is None else _DEEPEST
        masked, seed = max(sigmas, deepest), options.mask_threshold
        # The highest peak that noise alone would give. With few samples, sidelobes add up to higher ones.
        if options.mask == "none" and psfs.sidelobe_rms <= HIGH_SIDELOBES:
            seed = min(seed, math.sqrt(2 * math.log(3 + 10 * math.prod(psfs.grid.shape) / psfs.beam**2)))
        return cls(max(seed, masked), max(seed, masked) if sparse else masked, least, sigmas)

    @property
    def keep_sigmas(self) -> float:
        return _KEPT * min(self.mask_sigmas, AUTOMATIC_SIGMAS)

    def threshold(self, noise: float) -> float:
        return max(self.threshold_sigmas * noise, self.least_jy)

    def floor(self, depth: float, peak: float) -> float:
        """The brightness at which a minor cycle ends."""
        return max(depth * peak, _OVERSHOOT * self.least_jy)

    def at_most(self, sigmas: float) -> "Levels":
        return replace(self, seed_sigmas=min(self.seed_sigmas, sigmas), mask_sigmas=min(self.mask_sigmas, sigmas))

    def as_if_thermal(self, thermal_share: float) -> "Levels":
        """The mask is cleaned as if the noise were thermal, which is `thermal_share` of it."""
        return replace(
            self, mask_sigmas=min(self.mask_sigmas, max(self.mask_sigmas * thermal_share, _DEEPEST_ON_TRIAL))
        )


def cycle_depth(options: DeconvolveOptions, psf_error: float) -> float:
    """The fraction of its first peak at which a minor cycle ends."""
    depth = float(np.clip(1.5 * psf_error, *_DEPTHS))
    if options.peak_factor is None:
        return depth
    least = depth / 2 if psf_error else 0
    if options.peak_factor < least:
        log.warn(
            f"deconvolve.peak_factor is raised from {options.peak_factor:g} to {least:.2g}: deeper, a minor cycle "
            "would clean the errors of the facets' PSFs."
        )
    return max(options.peak_factor, least)

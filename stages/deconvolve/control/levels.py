"""How deep to clean, in this cycle and in the whole run."""

from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.control.residual_stats import Survey
from facetflow.stages.deconvolve.field import Levels

_AUTOMATIC_SIGMAS = 3
_ROUNDING = 1e-7  # of the dirty peak: what single precision can hold
_ACCURACY_SHARE = 0.1  # errors of the visibilities average down in the image by at least this
_DEEPEST = 1.5  # sigmas; deeper, the automatic mask would creep across the noise from cycle to cycle
_OVERSHOOT = 0.8  # of the threshold, so that peaks left just under it do not call for another major cycle
_TRIAL_DEPTH = 0.7

_DEPTHS = 0.02, 0.3


@dataclass(frozen=True)
class Goal:
    """Of one Stokes plane, for each block."""

    survey: Survey
    threshold: np.ndarray
    deepest: np.ndarray  # the threshold, or more if that lies too far down in the noise
    significant: np.ndarray  # the level from which a peak counts as a source

    @property
    def cleanable(self) -> float:
        """The highest peak above the threshold that is significant, or on the model and more than chance."""
        survey = self.survey
        at_model = survey.at_model * (survey.at_model > survey.chance * survey.noise)
        peaks = np.where(survey.peaks > self.significant, survey.peaks, at_model)
        return float(peaks.max(initial=0, where=peaks > self.deepest))

    def levels(self, floor: float, trial: bool) -> Levels:
        """A trial goes down to `floor` whatever the noise seems to be."""
        stop = np.maximum(0 * self.deepest if trial else _OVERSHOOT * self.deepest, np.float32(floor))
        return Levels(stop if trial else np.maximum(stop, self.significant), stop, self.threshold, self.survey.noise)


def threshold_at(noise: np.ndarray, options: DeconvolveOptions, accuracy: float, dirty_peak: float) -> np.ndarray:
    sigmas = (options.threshold_sigma or 0) if options.threshold else _AUTOMATIC_SIGMAS
    floor = dirty_peak * (_ROUNDING if options.threshold else _ACCURACY_SHARE * accuracy)
    return np.maximum(sigmas * noise, max(options.threshold_jy or 0, floor)).astype(np.float32)


def goal_of(survey: Survey, options: DeconvolveOptions, accuracy: float, dirty_peak: float, thinned: bool) -> Goal:
    threshold = threshold_at(survey.noise, options, accuracy, dirty_peak)
    significant = np.float32(options.mask_threshold) * survey.noise
    if thinned:  # the threshold was meant for the noise of all the data
        threshold = np.maximum(threshold, significant)
    if options.mask == "auto":
        return Goal(survey, threshold, np.maximum(threshold, _DEEPEST * survey.noise), significant)
    return Goal(survey, threshold, threshold, threshold)


def cycle_depth(options: DeconvolveOptions, stamp_error: float, trial: bool) -> float:
    """The fraction of its first peak at which a minor cycle ends."""
    depth = float(np.clip(1.5 * stamp_error, *_DEPTHS))
    if options.peak_factor is not None:
        least = depth / 2 if stamp_error else 0
        depth = max(options.peak_factor, least)
        if options.peak_factor < least:
            log.warn(
                f"deconvolve.peak_factor is raised from {options.peak_factor:g} to {least:.2g}: deeper, a minor cycle "
                "would clean the errors of the facets' PSFs."
            )
    return max(depth, _TRIAL_DEPTH) if trial else depth

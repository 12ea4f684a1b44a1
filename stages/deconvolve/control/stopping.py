"""Whether a run goes on, from its history alone. `judge` asks, in this order:

1. Is the residual worse than the best so far? Then damp the step, or drop the initial model; or, if that has been
   tried, stop as diverged.
2. Is there an initial model to take up, or a model from sparsified data to fit to all of it?
3. Is something left to clean, and did the last cycle help? Then go on, unless this is the last cycle allowed.
4. May the noise be sidelobes? Then clean on trial: first the highest peaks, then the mask more deeply.
5. Otherwise stop, and say whether the threshold or the thermal noise was reached, or what stands in the way.

Of a `Cycle`, `cleanable` is the brightest peak that passes its level, `significance` the largest ratio of a peak to
its level, and `floor` the brightness at which its minor cycle ended.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.verdict import Cycle
from facetflow.stages.deconvolve.control.levels import AUTOMATIC_SIGMAS
from facetflow.stages.deconvolve.psf_set import HIGH_SIDELOBES

CLEANING = ("cleaned", "cut short", "tried", "tried deeper")
AT_THE_NOISE = 1.5  # times the thermal noise; faint sources and their sidelobes keep even a perfect image above 1
_WORSE_RMS, _WORSE_PEAK = 1.03, 1.5  # growth that shows a step to have been too long
_SAME_RMS, _FAR_LOWER_PEAK = 1.002, 0.7  # a wide image's rms hardly feels one source, so there the peak decides
_PEAK_MATTERS = 0.9  # a higher peak counts as worse unless the rms has fallen to this
_FALLING_RMS, _FALLING_PEAK = 0.03, 0.25  # the shares by which one of them must fall in a cycle
_STRAGGLER = 1.4  # some peak always drifts just over the level as the noise changes; one this far over is real
_STUCK = 2 * _STRAGGLER  # a peak this far over the level belies "the noise is reached"
_BEYOND_NOISE = 8  # times the typical noise; noise alone gives no such peak in any image
_SPARSE_SIGMAS = 5  # a peak of a sparsified cube that is lower may be its noise
_UNKNOWN_CONFUSION = 3  # times the threshold: with no thermal noise known, a higher peak is worth a trial
_ROUNDING = 1.001
_SETTLED_NOISE = 1.12  # a fit leaves out what is under its noise, so it is repeated if that has fallen by more
_MOST_DAMPINGS = 3
_CONFUSING = 0.02  # sidelobes times sigmas; with less, it takes thousands of equal sources to hide each other
_FAR_WORSE_RMS = 1.2  # whatever chi-squared says; it shows the PSF to be wrong, so later steps are shortened too
# Of the rms. Deep cleaning takes up calibration errors too, so it is believed only if it explains most of what is left.
_PAYING_TRIALS = {"tried": 0.9, "tried deeper": 0.5}


@dataclass(frozen=True)
class Decision:
    action: str
    reason: str
    best: int
    back_to: int = 0  # when damped: the cycle whose model is returned to
    step: float = 1.0  # when damped: the share of the way from that model to the latest that is kept
    later_steps: float = 1.0  # and the factor by which those to come are shortened
    use_all_data: bool = False
    is_trouble: bool = False


def judge(
    history: Sequence[Cycle],
    best: int,
    options: DeconvolveOptions,
    last: bool,
    sidelobes: float,
    explain_excess: Callable[[], str],
) -> Decision:
    """The last entry of `history` is judged. `best` is the best cycle before it; with `last`, the run must end.

    `sidelobes` is the rms of the PSF's. `explain_excess` says why the residual is above the thermal noise.
    """
    now, best_so_far = history[-1], history[best]
    before = history[-2] if len(history) > 1 else None
    came_from = before.action if before else ""
    if now.sparsify > 1 and now.cycle > 0:
        return _judge_sparsified(history, best, last)
    failed_trial = came_from in _PAYING_TRIALS and now.rms > _PAYING_TRIALS[came_from] * best_so_far.rms
    if _is_better(now, best_so_far) and not failed_trial:
        best = now.cycle
    kept = "" if best == now.cycle else f" The model of cycle {best}, whose residual is the best, is the one kept."

    def stop(reason: str, is_trouble: bool = False) -> Decision:
        return Decision("stopped", reason + kept, best, is_trouble=is_trouble)

    if _is_worse(now, best_so_far) and not failed_trial:
        grown = _growth(now, best_so_far)
        dampings = sum(entry.action == "damped" for entry in history)
        if last or came_from == "damped" or dampings >= _MOST_DAMPINGS:
            return stop(f"Deconvolution diverged: {grown}. Check the calibration and gridder.psf_size.", True)
        if came_from == "initial model":
            return Decision("undone", f"The initial model is dropped, because with it {grown}.", best, is_trouble=True)
        return _damp(now, best_so_far, best, False)
    if now.cycle == 0 and options.initial_model and not last:
        return Decision("initial model", f"Starting from {options.initial_model}.", best)
    if before and before.sparsify > 1 and now.components and not last:
        return Decision("cleaned", "The model comes from sparsified data, and is fitted to all of it.", best)
    has_advanced = came_from not in (*CLEANING, "damped") or _has_advanced(now, best_so_far, came_from, options)
    has_work = not failed_trial and _has_work(now, before, options)
    left = f"with a peak residual of {now.peak:.3g} Jy/beam and a threshold of {now.threshold:.3g} Jy/beam"
    if has_work and has_advanced:
        return (
            stop(f"deconvolve.max_cycles is reached, {left}.")
            if last
            else Decision("cleaned", f"Going on, {left}.", best)
        )
    if not last and not failed_trial and _may_be_confused(now, options, sidelobes):
        return Decision("tried", "No peak stands out; trying whether the highest are sources all the same.", best)
    has_few_samples = sidelobes > HIGH_SIDELOBES and now.thermal_noise > 0 and now.components > 0
    if not last and came_from == "tried" and failed_trial and has_few_samples and not _is_worse(now, best_so_far):
        return Decision(
            "tried deeper", "Trying whether the noise is the sidelobes of faint parts of the sources.", best
        )
    return stop(*_conclusion(history[best], has_work, options, explain_excess))


def _conclusion(
    final: Cycle, stalled: bool, options: DeconvolveOptions, explain_excess: Callable[[], str]
) -> tuple[str, bool]:
    """The reason, and whether it is a warning."""
    ratio = final.noise / final.thermal_noise if final.thermal_noise else 0.0
    if final.peak <= final.threshold and not (_follows_noise(final, options) and ratio > AT_THE_NOISE):
        return (
            f"The peak residual, {final.peak:.3g} Jy/beam, is under the threshold of {final.threshold:.3g} Jy/beam.",
            False,
        )
    levels = f"The highest peak is {final.peak:.3g} Jy/beam, and the typical noise {final.noise:.3g} Jy/beam"
    if ratio > AT_THE_NOISE:
        return (
            f"The residual stays at {ratio:.3g} times the thermal noise, and more cleaning would not lower it. "
            f"{levels}. {explain_excess()}",
            False,
        )
    if stalled and (not ratio or final.significance > _STUCK):
        return f"The residual has stopped falling. {levels}. {explain_excess()}", False
    if not ratio:
        return (
            f"No peak stands out from the local noise. {levels}; the data give no thermal noise to compare with.",
            False,
        )
    if final.peak > _BEYOND_NOISE * final.noise:
        return (
            f"The noise is reached in most of the image, but not everywhere. {levels}, which is {ratio:.2f} times "
            "thermal. Look at the residual round the bright sources, and check their calibration.",
            False,
        )
    return (
        f"The noise is reached: nothing more stands out from it. {levels}, which is {ratio:.2f} times thermal.",
        False,
    )


def _follows_noise(cycle: Cycle, options: DeconvolveOptions) -> bool:
    """Whether the noise, and not a level in Jy, is what limits the depth."""
    return cycle.threshold <= _ROUNDING * max(AUTOMATIC_SIGMAS, options.threshold_sigma or 0) * cycle.noise


def _has_work(now: Cycle, before: Cycle | None, options: DeconvolveOptions) -> bool:
    if before is None or before.action not in CLEANING:
        return now.cleanable > 0
    if now.significance > (_STRAGGLER if _follows_noise(now, options) else 1):
        return True
    was_shallow = (
        before.action != "cleaned" or before.floor > now.threshold or before.noise > _SETTLED_NOISE * now.noise
    )
    return was_shallow and now.components > 0 and now.peak > now.threshold


def _judge_sparsified(history: Sequence[Cycle], best: int, last: bool) -> Decision:
    """Sparsified cubes differ in noise, so only a peak well above its own noise can tell of harm."""
    before, now = history[-2:]
    if last:
        return Decision("stopped", f"The last cube is sparsified, so the model of cycle {best} is the one kept.", best)
    if now.cleanable > _WORSE_PEAK * max(before.peak, _SPARSE_SIGMAS * now.noise):
        return _damp(now, before, best, True)
    if not now.cleanable:
        return Decision("passed", "Nothing is left above the noise of the sparsified data.", best, use_all_data=True)
    return Decision("cleaned", f"Going on with sparsified data, with a peak residual of {now.peak:.3g} Jy/beam.", best)


def _is_better(now: Cycle, other: Cycle) -> bool:
    if now.rms <= other.rms:
        return not _is_worse(now, other)
    return now.rms < _SAME_RMS * other.rms and now.peak < _FAR_LOWER_PEAK * other.peak


def _is_worse(now: Cycle, other: Cycle) -> bool:
    has_grown = now.peak > _WORSE_PEAK * other.peak and now.rms > _PEAK_MATTERS * other.rms
    fits_as_well = 0 < now.chi_squared < _WORSE_RMS * other.chi_squared  # with few samples the image's rms wanders
    return now.rms > (_FAR_WORSE_RMS if fits_as_well else _WORSE_RMS) * other.rms or has_grown


def _has_advanced(now: Cycle, before: Cycle, came_from: str, options: DeconvolveOptions) -> bool:
    if not _is_better(now, before):
        return False
    expected = (1 - (options.peak_factor or 0)) * before.step
    return (
        came_from == "cut short"
        or now.rms < (1 - _FALLING_RMS * expected) * before.rms
        or now.cleanable < (1 - _FALLING_PEAK * expected) * (before.cleanable or before.peak)
    )


def _may_be_confused(now: Cycle, options: DeconvolveOptions, sidelobes: float) -> bool:
    """With few baselines or many sources, what passes for noise may be sidelobes, and only cleaning can tell."""
    if sidelobes * max(options.mask_threshold, options.threshold_sigma or 0) < _CONFUSING:
        return False
    least = (options.threshold_sigma or 0) * now.thermal_noise if _follows_noise(now, options) else now.threshold
    if now.peak <= max(least, options.threshold_jy or 0):
        return False
    if now.thermal_noise:
        return now.noise > AT_THE_NOISE * now.thermal_noise
    return now.peak > 0 and (not now.components or now.peak > _UNKNOWN_CONFUSION * now.threshold)


def _damp(now: Cycle, before: Cycle, best: int, use_all_data: bool) -> Decision:
    """A step that turned a residual r into -g r was 1 + g times too long."""
    step = 1 / (1 + max(1, now.peak / before.peak))
    reason = f"In cycle {now.cycle} {_growth(now, before)}, so only {step:.0%} of that step is kept."
    later = step if now.rms > _FAR_WORSE_RMS * before.rms else 1
    return Decision("damped", reason, best, before.cycle, step, later, use_all_data, True)


def _growth(now: Cycle, before: Cycle) -> str:
    return (
        f"the residual went from a peak of {before.peak:.3g} and an rms of {before.rms:.3g} to {now.peak:.3g} and "
        f"{now.rms:.3g} Jy/beam"
    )

"""Whether a run goes on, from its history alone."""

from collections.abc import Sequence
from dataclasses import dataclass

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.verdict import Cycle

CLEANING = ("cleaned", "cut short", "tried")
_WORSE_RMS, _WORSE_PEAK = 1.03, 1.5
_MOST_DAMPINGS = 3
_MOST_TRIALS = 3
_MANY_COMPONENTS = 100
_PAYING_TRIAL = 0.85  # of the rms


@dataclass(frozen=True)
class Decision:
    action: str
    reason: str
    best: int
    back_to: int = 0  # when damped: the cycle whose model is returned to
    step: float = 1.0  # when damped: the share of the way from that model to the latest that is kept
    use_all_data: bool = False
    is_trouble: bool = False


def judge(history: Sequence[Cycle], best: int, options: DeconvolveOptions, last: bool) -> Decision:
    """The last entry of `history` is judged. `best` is the best cycle before it; with `last`, the run must end."""
    now, champion, threshold = history[-1], history[best], history[-1].threshold
    came_from = history[-2].action if len(history) > 1 else ""
    if now.sparsify > 1 and now.cycle > 0:
        return _judge_thinned(history, best, last)
    idle_trial = came_from == "tried" and now.rms > _PAYING_TRIAL * champion.rms and not now.cleanable
    if _is_better(now, champion) and not (idle_trial and not champion.components):
        best = now.cycle
    kept = "" if best == now.cycle else f" The model of cycle {best}, whose residual is the best, is the one kept."

    def stop(reason: str, is_trouble: bool = False) -> Decision:
        return Decision("stopped", reason + kept, best, is_trouble=is_trouble)

    if _is_worse(now, champion):
        grown = _growth(now, champion)
        dampings = sum(entry.action == "damped" for entry in history)
        if last or came_from == "damped" or dampings >= _MOST_DAMPINGS:
            return stop(f"Deconvolution diverged: {grown}. Check the calibration and gridder.psf_size.", True)
        if came_from == "initial model":
            return Decision("undone", f"The initial model is dropped, because with it {grown}.", best, is_trouble=True)
        return _damp(now, champion, best, False)
    if now.cycle == 0 and options.initial_model and not last:
        return Decision("initial model", f"Starting from {options.initial_model}.", best)
    after_thinned = came_from != "" and history[-2].sparsify > 1 and now.components > 0
    if after_thinned and not last:
        return Decision("cleaned", "The model comes from thinned data, and is fitted to all of it.", best)
    if not now.cleanable:
        if not last and not idle_trial and _may_be_confused(history, options):
            return Decision("tried", "No peak stands out; trying whether the highest are sources all the same.", best)
        if not last and came_from == "cleaned" and best == now.cycle and _was_fitted_coarsely(now, history[-2]):
            return Decision("cleaned", "The noise has fallen since the model was fitted, so it is fitted again.", best)
        final = history[best]
        if final.peak <= final.threshold:
            return stop(
                f"The peak residual, {final.peak:.3g} Jy/beam, is under the threshold of {final.threshold:.3g} Jy/beam."
            )
        return stop(
            f"The noise is reached: no peak above the threshold of {final.threshold:.3g} Jy/beam stands out from the "
            f"local noise. The highest is {final.peak:.3g} Jy/beam, and the typical noise {final.noise:.3g} Jy/beam."
        )
    left = f"with a peak residual of {now.peak:.3g} Jy/beam and a threshold of {threshold:.3g} Jy/beam"
    if came_from in ("cleaned", "cut short", "damped") and not _has_advanced(now, champion, came_from, options):
        return stop(f"The residual has stopped falling, {left}. What is left does not look like the PSF.")
    if last:
        return stop(f"deconvolve.max_cycles is reached, {left}.")
    return Decision("cleaned", f"Going on, {left}.", best)


def _judge_thinned(history: Sequence[Cycle], best: int, last: bool) -> Decision:
    """Thinned cubes differ in noise, so only a peak well above its own noise can tell of harm."""
    before, now = history[-2:]
    if last:
        return Decision("stopped", f"The last cube is thinned, so the model of cycle {best} is the one kept.", best)
    if now.cleanable > _WORSE_PEAK * max(before.peak, 5 * now.noise):
        return _damp(now, before, best, True)
    if not now.cleanable:
        return Decision("passed", "Nothing is left above the noise of the thinned data.", best, use_all_data=True)
    return Decision("cleaned", f"Going on with thinned data, with a peak residual of {now.peak:.3g} Jy/beam.", best)


def _is_better(now: Cycle, other: Cycle) -> bool:
    """By the rms. In a wide image of noise that hardly feels one source, so there a far lower peak decides."""
    if now.rms <= other.rms:
        return not _is_worse(now, other)
    return now.rms < 1.001 * other.rms and now.peak < 0.7 * other.peak


def _is_worse(now: Cycle, other: Cycle) -> bool:
    return now.rms > _WORSE_RMS * other.rms or (now.peak > _WORSE_PEAK * other.peak and now.rms > 0.9 * other.rms)


def _has_advanced(now: Cycle, before: Cycle, came_from: str, options: DeconvolveOptions) -> bool:
    if not _is_better(now, before):
        return False
    expected = (1 - (options.peak_factor or 0)) * before.step
    return (
        came_from == "cut short"
        or now.rms < (1 - 0.05 * expected) * before.rms
        or now.cleanable < (1 - 0.25 * expected) * (before.cleanable or before.peak)
    )


def _was_fitted_coarsely(now: Cycle, before: Cycle) -> bool:
    """A fit leaves out what is under its noise. Of extended emission that is much flux, though no pixel stands out."""
    return now.peak > now.threshold and now.components > _MANY_COMPONENTS and before.noise > 1.3 * now.noise


def _may_be_confused(history: Sequence[Cycle], options: DeconvolveOptions) -> bool:
    """With few baselines or many sources, what passes for noise may be sidelobes, and only cleaning can tell."""
    now, trials = history[-1], sum(entry.action == "tried" for entry in history)
    if trials >= _MOST_TRIALS or not now.peak:
        return False
    still_confused = (
        len(history) > 1 and history[-2].action == "tried" and now.peak < options.mask_threshold * now.noise
    )
    nothing_found = not now.components or still_confused
    if options.threshold is None or options.threshold_sigma is not None:
        return nothing_found
    return now.peak > (1.5 if nothing_found else 3) * now.threshold


def _damp(now: Cycle, before: Cycle, best: int, use_all_data: bool) -> Decision:
    """A step that turned a residual r into -g r was 1 + g times too long."""
    step = 1 / (1 + max(1, now.peak / before.peak))
    reason = f"In cycle {now.cycle} {_growth(now, before)}, so only {step:.0%} of that step is kept."
    return Decision("damped", reason, best, before.cycle, step, use_all_data, True)


def _growth(now: Cycle, before: Cycle) -> str:
    return (
        f"the residual went from a peak of {before.peak:.3g} and an rms of {before.rms:.3g} to {now.peak:.3g} and "
        f"{now.rms:.3g} Jy/beam"
    )

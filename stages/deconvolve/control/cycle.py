"""One turn of the major cycle: judge the latest residual, then make the next model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.verdict import Cycle, Verdict
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.deconvolve.control.levels import cycle_depth, goal_of, threshold_at
from facetflow.stages.deconvolve.control.minor_cycle import run_minor_cycle
from facetflow.stages.deconvolve.control.residual_stats import survey_plane, weight_across_bands
from facetflow.stages.deconvolve.control.stopping import CLEANING, judge
from facetflow.stages.deconvolve.models import part_way
from facetflow.stages.deconvolve.optics import Optics


@dataclass(frozen=True)
class Inputs:
    cube: Cube
    cube_path: Path
    optics: Optics
    previous: Verdict | None
    allowed: Mask | None  # the user's mask
    recall: Callable[[Cycle | Verdict | None], tuple[Model, Mask]]  # reads its model and mask; empty ones for None
    initial_model: Callable[[], Model]


def next_model(
    inputs: Inputs, options: DeconvolveOptions, accuracy: float, last: bool, threads: int
) -> tuple[Model, Mask, Verdict]:
    """With `last`, the cube is only judged. The verdict does not yet name the new model and mask."""
    cube, optics, previous = inputs.cube, inputs.optics, inputs.previous
    earlier = previous.history if previous else ()
    model, mask = inputs.recall(previous)
    surveys = [
        survey_plane(cube.pixels, plane, across, optics, inputs.allowed, np.array([model.x, model.y]), threads)
        for plane, across in enumerate(weight_across_bands(letter, len(cube.response.bands)) for letter in cube.stokes)
    ]
    if not np.isfinite([survey.rms for survey in surveys]).all():
        raise InputError(f"{inputs.cube_path} has pixels that are not finite. Flag the extreme samples in the data.")
    peak, noise = max(survey.peak for survey in surveys), surveys[0].typical_noise
    dirty_peak = earlier[0].peak if earlier else peak
    goals = [goal_of(survey, options, accuracy, dirty_peak, cube.sparsify > 1) for survey in surveys]
    now = Cycle(
        cycle=len(earlier),
        peak=peak,
        rms=float(np.sqrt(np.mean([survey.rms**2 for survey in surveys]))),
        noise=noise,
        flux=float(replace(model, flux=model.flux[:, :1].sum(0)).at(np.array([optics.mean_frequency])).sum()),
        components=len(model.x),
        sparsify=cube.sparsify,
        action="",
        cube=inputs.cube_path,
        model=previous.model if previous else None,
        mask=previous.mask if previous else None,
        cleanable=max(goal.cleanable for goal in goals),
        threshold=float(threshold_at(np.array(noise), options, accuracy, dirty_peak)),
        step=earlier[-1].step if earlier else 1.0,
    )
    decision = judge((*earlier, now), previous.best_cycle if previous else 0, options, last)
    now = replace(now, action=decision.action, reason=decision.reason, step=now.step * decision.step)
    log.logger.info("cycle %d: peak %.3g, rms %.3g Jy/beam; model %.4g Jy", now.cycle, now.peak, now.rms, now.flux)
    (log.warn if decision.is_trouble else log.logger.info)(decision.reason)

    if now.action in CLEANING:
        trial = now.action == "tried"
        floor = cycle_depth(options, optics.stamp_error(), trial) * (now.cleanable or now.peak)
        levels = [goal.levels(floor, trial) for goal in goals]
        chosen = replace(options, algorithm="hmp", scales=(0,), refit=True) if trial else options  # points only
        outcome = run_minor_cycle(cube, model, optics, surveys, levels, inputs.allowed, chosen, threads)
        model, mask = part_way(model, outcome.model, now.step), outcome.mask
        now = replace(now, action="cut short") if outcome.cut_short and not trial else now
    elif now.action == "initial model":
        model = inputs.initial_model()
    elif now.action == "damped":
        model = part_way(inputs.recall(earlier[decision.back_to])[0], model, decision.step)
    elif now.action == "undone" or (now.action == "stopped" and decision.best != now.cycle):
        model, mask = inputs.recall(earlier[decision.best])

    history = (*earlier, now)
    verdict = Verdict(
        go_on=now.action != "stopped",
        reason=decision.reason,
        cycle=now.cycle,
        minor_cycles_done=sum(entry.action in (*CLEANING, "damped") for entry in history),
        history=history,
        best_cycle=decision.best,
        threshold=history[decision.best].threshold,
        use_all_data=decision.use_all_data or bool(previous and previous.use_all_data),
    )
    return model, mask, verdict

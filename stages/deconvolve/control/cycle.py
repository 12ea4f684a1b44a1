"""One turn of the major cycle: judge the latest residual, then make the next model."""

from collections.abc import Sequence
from dataclasses import replace

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.island_fits import IslandFits
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.verdict import Cycle, Verdict
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.control.models import part_way
from facetflow.stages.deconvolve.control.outliers import Outliers
from facetflow.stages.deconvolve.control.residual import Inputs, Residual
from facetflow.stages.deconvolve.control.stopping import CLEANING, Decision, judge
from facetflow.stages.deconvolve.islands.sharing import Sharing


def _judged(
    inputs: Inputs,
    model: Model,
    options: DeconvolveOptions,
    accuracy: float,
    last: bool,
    threads: int,
    sharing: Sharing,
) -> tuple[Residual, Outliers, Cycle, Decision]:
    previous = inputs.previous
    earlier = previous.history if previous else ()
    residual = Residual(inputs, model, options, accuracy, threads, sharing)
    outliers = Outliers(inputs, model, options, accuracy, threads)
    now = outliers.counted_in(residual.judged(earlier))
    best, sidelobes = previous.best_cycle if previous else 0, inputs.psfs.sidelobe_rms
    decision = judge((*earlier, now), best, options, last, sidelobes, residual.explain_excess)
    now = replace(now, action=decision.action, reason=decision.reason, step=now.step * decision.later_steps)
    return residual, outliers, now, decision


def shard_fits(
    inputs: Inputs, options: DeconvolveOptions, accuracy: float, threads: int, shard: int, shards: int
) -> IslandFits:
    model, sharing = inputs.recall(inputs.previous)[0], Sharing((shard, shards))
    residual, _, now, _ = _judged(inputs, model, options, accuracy, False, threads, sharing)
    if now.action in CLEANING:
        residual.cleaned(now)
    return IslandFits(sharing.made)


def next_model(
    inputs: Inputs, options: DeconvolveOptions, accuracy: float, last: bool, threads: int, fits: Sequence[IslandFits]
) -> tuple[Model, Mask, Verdict]:
    """With `last`, the cube is only judged. The verdict does not yet name the new model and mask."""
    previous, sharing = inputs.previous, Sharing(given=[plane for shard in fits for plane in shard.planes])
    earlier = previous.history if previous else ()
    model, mask = inputs.recall(previous)
    residual, outliers, now, decision = _judged(inputs, model, options, accuracy, last, threads, sharing)
    log.logger.info("cycle %d: peak %.3g, rms %.3g Jy/beam; model %.4g Jy", now.cycle, now.peak, now.rms, now.flux)
    (log.warn if decision.is_trouble else log.logger.info)(decision.reason)

    if now.action in CLEANING:
        cleaned, mask, now = residual.cleaned(now)
        model = part_way(model, replace(cleaned, outliers=outliers.cleaned()), now.step, inputs.psfs.beam)
    elif now.action == "initial model":
        model = inputs.initial_model()
    elif now.action == "damped":
        model = part_way(inputs.recall(earlier[decision.back_to])[0], model, decision.step, inputs.psfs.beam)
    elif now.action == "undone" or (now.action == "stopped" and decision.best != now.cycle):
        model, mask = inputs.recall(earlier[decision.best])

    if sharing.given:
        log.warn(
            "Some shards of deconvolve found other islands than its last job, so their work was not used. That costs "
            "only time. It happens if their files, settings or kind of processor differ."
        )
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

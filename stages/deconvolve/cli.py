"""facetflow-deconvolve."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from facetflow.stages.core.gridding import flags
from facetflow.stages.core.options.declare import walk
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.options.gridder import GridderOptions
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits, Stage
from facetflow.stages.deconvolve.needs import bytes_per_thread, memory_needed


def run(
    cube: Annotated[Path, "The dirty cube, or the residual of the previous verdict's model."],
    psfs: Annotated[list[Path], "Every shard of the PSFs of the cube's data."],
    facets: Annotated[Path, "The output of tessellate."],
    jones: Annotated[list[Path], "The Jones terms of each Measurement Set, for the beam of an initial model."],
    deconvolve: DeconvolveOptions,
    gridder: GridderOptions,
    limits: Limits,
    verdict: Annotated[Path | None, "The verdict to write, as JSON: go on, or stop and why."] = None,
    previous: Annotated[Path | None, "The verdict of the cycle before; none for the dirty cube."] = None,
    model: Annotated[Path | None, "The model to write: the next one, or on stopping the best."] = None,
    mask: Annotated[Path | None, "The mask to write, which goes with that model."] = None,
    assess_only: Annotated[bool, "Only judge the cube, and stop."] = False,
    output: Annotated[
        Path | None, "In place of a verdict and a model: the fits of one shard's islands to write."
    ] = None,
    shard: flags.Shard = 0,
    shards: flags.Shards = 1,
    fits: Annotated[list[Path] | None, "What shards wrote for this cube. Their islands are not fitted again."] = None,
) -> None:
    """Judge a residual cube, and improve the model by one minor cycle."""
    from facetflow.stages.core.products.island_fits import IslandFits
    from facetflow.stages.core.runtime import log
    from facetflow.stages.deconvolve.control.cycle import next_model, shard_fits
    from facetflow.stages.deconvolve.inputs import read_inputs

    flags.require_shard(shard, shards)
    if (verdict is None) == (output is None):
        raise InputError("Give either --verdict, or for a shard --output.")
    if (output and (model or mask or fits or assess_only)) or (verdict and shards > 1):
        raise InputError("A shard writes only --output. Give those files to a last job, as --fits, without --shards.")
    if verdict and model is None and not assess_only:
        raise InputError("--model is missing. Name the model to write, or give --assess-only.")
    inputs = read_inputs(cube, psfs, facets, jones, previous, deconvolve)
    sizes = inputs.cube.grid.width * inputs.cube.grid.height, len(inputs.cube.response.bands)
    threads = min(
        limits.threads,
        1 + max(0, limits.memory - memory_needed(*sizes, len(inputs.cube.stokes))) // bytes_per_thread(*sizes),
    )
    if output:
        shard_fits(inputs, deconvolve, gridder.accuracy, threads, shard, shards).write(output)
    if not verdict:
        return
    given = [IslandFits.read(path) for path in fits or ()]
    new_model, new_mask, decided = next_model(inputs, deconvolve, gridder.accuracy, assess_only, threads, given)
    if model:
        new_model.write(model)
    if mask:
        new_mask.write(mask)
    log.note(components=len(new_model.components), beam_pixels=round(inputs.psfs.beam, 2))
    replace(decided, model=model, mask=mask).write(verdict)


# The workflow enforces max_cycles, so that raising it repeats no cycle.
_SETTINGS = [key for key, _ in walk(DeconvolveOptions, "deconvolve.") if key != "deconvolve.max_cycles"]
main = Stage("deconvolve", run, settings=(*_SETTINGS, "gridder.accuracy"))

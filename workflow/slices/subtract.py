"""Visibilities less a model of the sky."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from facetflow.stages.core.options import Options
from facetflow.stages.core.products.visibilities import Residuals, Visibilities
from facetflow.stages.core.runtime import log
from facetflow.stages.core.stage import Limits
from facetflow.workflow.slices.calling import Caller


def subtract_model(visibilities: Sequence[Path], index: int, output: Path, options: Options, limits: Limits) -> None:
    """Of set `index`. The model has facets of its own, so that its sources off the image get their Jones terms too."""
    own, model, call = visibilities[index], [Path(str(options.image.subtract_model))], Caller(options, limits)
    data, scratch = Visibilities.read(own), output.with_suffix("")
    if not data.blocks:
        return data.write(output)
    facets, jones, residuals = (scratch / f"{name}.h5" for name in ("facets", "jones", "residuals"))
    try:
        call("tessellate", visibilities=list(visibilities), output=facets, sky=model)
        call("compute-jones", visibilities=own, facets=facets, output=jones, index=index)
        predicted = call(
            "degrid-predict", visibilities=[own], jones=[jones], facets=facets, model=model, output=residuals
        )
        left = {block.block: block.values for block in Residuals.read(residuals).blocks}
        blocks = (replace(block, values=block.values | left[number]) for number, block in enumerate(data.blocks))
        replace(data, blocks=blocks).write(output)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    log.note(**predicted.facts)
    for warning in call.warnings:
        log.warn(warning)

"""The jobs of a run in slices, and the subtraction of a model: `python -m facetflow.workflow.slices.jobs NAME`.

They take their settings from the plan that the run has saved.
"""

import sys
from pathlib import Path
from typing import Annotated

from facetflow.stages.core.stage import Limits, Stage
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.needs import HOST_BYTES, TURNING_BYTES
from facetflow.workflow.planning.plan import Plan

Folder = Annotated[Path, "The field's output folder."]


def subtract_model(
    folder: Folder,
    visibilities: Annotated[list[Path], "The output of ingest for each Measurement Set."],
    index: Annotated[int, "Which of them the model is subtracted from."],
    output: Annotated[Path, "The visibility file to write."],
    limits: Limits,
) -> None:
    """Subtract image.subtract_model from one set's visibilities, through the solutions and the beam."""
    from facetflow.workflow.slices import subtract

    subtract.subtract_model(visibilities, index, output, Plan.read(Layout(folder)).options, _for_stages(limits))


def sort_by_channel(
    visibilities: Annotated[Path, "One set's visibilities."],
    output: Annotated[Path, "The file to write."],
    limits: Limits,
) -> None:
    """Store visibilities channel by channel, so that each plane of a cube reads only its own."""
    from facetflow.workflow.slices.transpose import transpose

    transpose(visibilities, output, max(1, min(limits.threads, _for_stages(limits).memory // TURNING_BYTES)))


def image_slices(
    folder: Folder,
    visibilities: Annotated[list[Path], "Each set's visibilities; for a cube, those by channel."],
    jones: Annotated[list[Path], "The output of compute-jones for each set."],
    facets: Annotated[Path, "The output of tessellate."],
    shard: Annotated[str, "Which shard of the slices, as in 0of4."],
    limits: Limits,
) -> None:
    """Image and deconvolve some of the planes or intervals. Those that are current are passed over."""
    from facetflow.workflow.slices.imaging import Shared, image_shard

    number, count = map(int, shard.split("of"))
    image_shard(Plan.read(Layout(folder)), Shared(visibilities, jones, facets), number, count, _for_stages(limits))


def restore_slices(
    folder: Folder, imaged: Annotated[list[Path], "The record of each shard of image-slices."], limits: Limits
) -> None:
    """Write the FITS cubes, or the results of each interval."""
    from facetflow.workflow.slices.delivering import deliver_slices

    deliver_slices(Plan.read(Layout(folder)), _for_stages(limits))


def _for_stages(limits: Limits) -> Limits:
    return Limits(limits.threads, limits.memory - HOST_BYTES)


if __name__ == "__main__":
    name = sys.argv.pop(1)
    jobs = subtract_model, sort_by_channel, image_slices, restore_slices
    sys.exit(Stage(name, {job.__name__.replace("_", "-"): job for job in jobs}[name])())

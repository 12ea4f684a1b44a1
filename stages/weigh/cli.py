"""facetflow-weigh"""

from pathlib import Path
from typing import Annotated

from facetflow.stages.core.options.data import WeightingOptions
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.stage import Limits, Stage


def run(
    visibilities: Annotated[list[Path], "The visibility file of every Measurement Set, in the run's order."],
    output: Annotated[Path, "The file of weights to write."],
    image: ImageOptions,
    weighting: WeightingOptions,
    limits: Limits,
) -> None:
    """Give every sample its imaging weight, from the density of the whole run, and every channel its band."""
    from facetflow.stages.weigh.stream import weigh

    weigh(visibilities, output, image, weighting, limits)


_BANDS = "image.bands", "image.band_division", "image.band_edges"
main = Stage("weigh", run, settings=("image.size", "image.cell", *_BANDS, "image.stokes", "weighting"))

"""facetflow-grid-facets"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from facetflow.stages.core.gridding import flags
from facetflow.stages.core.options import GridderOptions, ImageOptions
from facetflow.stages.core.stage import Limits, Stage


def run(
    visibilities: flags.VisibilityFiles,
    weights: flags.WeightsFile,
    jones: flags.JonesFiles,
    facets: flags.FacetsFile,
    output: Annotated[Path, "Facet images to write."],
    image: ImageOptions,
    gridder: GridderOptions,
    limits: Limits,
    residuals: Annotated[
        Sequence[Path], "Residuals of every shard of degrid-predict, to image in place of the data."
    ] = (),
    shard: flags.Shard = 0,
    shards: flags.Shards = 1,
    sparsify: flags.Sparsify = 1,
) -> None:
    """Grid the data or the residuals into an image of each facet and band, with the facet's Jones terms."""
    from facetflow.stages.core.gridding.data.dataset import Dataset, WeightedDataset
    from facetflow.stages.grid_facets.facet_images import facet_images

    flags.require_shard(shard, shards)
    data = WeightedDataset(Dataset(visibilities, jones, facets, sparsify), weights, image.stokes, residuals)
    engine = data.data.engine(gridder.accuracy, False, limits)
    facet_images(data, engine, image.stokes, shard, shards, 1 if residuals else 2, output.parent).write(output)


main = Stage("grid-facets", run, settings=("image.stokes", "gridder.accuracy"))

"""facetflow-build-psf"""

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
    output: Annotated[Path, "PSFs to write."],
    image: ImageOptions,
    gridder: GridderOptions,
    limits: Limits,
    shard: flags.Shard = 0,
    shards: flags.Shards = 1,
    sparsify: flags.Sparsify = 1,
) -> None:
    """Make the point spread function of each facet and band, with the facet's Jones terms."""
    from facetflow.stages.build_psf.psfs import make_psfs
    from facetflow.stages.core.gridding.data.dataset import Dataset, WeightedDataset

    flags.require_shard(shard, shards)
    data = WeightedDataset(Dataset(visibilities, jones, facets, sparsify), weights, image.stokes)
    engine = data.data.engine(gridder.accuracy, gridder.smearing, limits)
    make_psfs(data, engine, gridder.psf_size, shard, shards, output.parent).write(output)


main = Stage("build-psf", run, settings=("image.stokes", "gridder.accuracy", "gridder.smearing", "gridder.psf_size"))

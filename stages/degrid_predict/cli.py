"""facetflow-degrid-predict"""

from pathlib import Path
from typing import Annotated

from facetflow.stages.core.gridding import flags
from facetflow.stages.core.options import GridderOptions
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits, Stage


def run(
    visibilities: flags.VisibilityFiles,
    jones: flags.JonesFiles,
    facets: flags.FacetsFile,
    model: Annotated[
        list[Path], "A model.h5, a makesourcedb text file, or a FITS model in one file or one for each band."
    ],
    gridder: GridderOptions,
    limits: Limits,
    output: Annotated[Path | None, "Residual visibilities to write: the data less the model."] = None,
    column: Annotated[str | None, "Column of the Measurement Sets to predict into, in place of --output."] = None,
    mode: Annotated[str, "What to do with the column: write, add or subtract."] = "write",
    region: Annotated[Path | None, "DS9 file: keep only the components inside its regions."] = None,
    outside: Annotated[bool, "Keep those outside the regions instead."] = False,
    overwrite: Annotated[bool, "Allow the column that is imaged to be changed."] = False,
    flag_unsolved: Annotated[bool, "Flag the samples for which a direction of the model has no solution."] = False,
    shard: flags.Shard = 0,
    shards: flags.Shards = 1,
    sparsify: flags.Sparsify = 1,
) -> None:
    """Predict a model's visibilities through each facet's Jones terms, for residuals or into a column."""
    from facetflow.stages.core.gridding.data.dataset import Dataset
    from facetflow.stages.core.products.visibilities import ResidualBlock, Residuals
    from facetflow.stages.degrid_predict.model import read_components
    from facetflow.stages.degrid_predict.pointings import predicted_by_pointing

    flags.require_shard(shard, shards)
    if (output is None) == (column is None):
        raise InputError("Give either --output, for residual visibilities, or --column.")
    if column is not None and (shards, sparsify) != (1, 1):
        raise InputError("A column is written whole and by one process. Leave out --shards and --sparsify.")
    if column is None and (mode != "write" or flag_unsolved):
        raise InputError("--mode and --flag-unsolved say how a column is written. Give --column, or leave them out.")
    if outside and region is None:
        raise InputError("--outside needs the regions that it refers to. Give --region too.")
    data = Dataset(visibilities, jones, facets, sparsify)
    if output is not None and any(not block.values for block in data.blocks.values()):
        raise InputError("The visibility files hold coordinates only. Run ingest without --coordinates-only.")
    components = read_components(model, data.facets, data.jones, region, outside)
    engine = data.engine(gridder.accuracy, gridder.smearing, limits)
    blocks = predicted_by_pointing(data, list(data.blocks)[shard::shards], components, engine, subtract=column is None)
    if output is not None:
        Residuals(sparsify, (ResidualBlock(*key, dict(values)) for key, values in blocks)).write(output)
    elif column is not None:
        from facetflow.stages.degrid_predict.column import ColumnWriter
        from facetflow.stages.degrid_predict.unsolved import Unsolved

        unsolved = Unsolved(data.jones, data.facets, components)
        with_beam = any(terms.beam_power for terms in data.jones)
        with ColumnWriter(
            data.observations, column, mode, overwrite, with_beam=with_beam, flag_unsolved=flag_unsolved
        ) as writer:
            for key, values in blocks:
                block = data.blocks[key]
                writer.put(key[0], block, values, unsolved.samples(key[0], block, data.frequencies_of(key)))


main = Stage("degrid-predict", run, settings=("gridder.accuracy", "gridder.smearing"))

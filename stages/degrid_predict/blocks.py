"""Prediction for a run's files, block by block."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.dataset import BlockKey, Dataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.prediction import PIECE_SAMPLES, Predictor
from facetflow.stages.core.gridding.self_check import check_prediction, sample_baselines
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.components import Components
from facetflow.stages.degrid_predict.sky import arrange_sky


def predicted_blocks(
    data: Dataset, keys: Sequence[BlockKey], components: Components, engine: Engine, subtract: bool
) -> Iterator[tuple[BlockKey, dict[str, np.ndarray]]]:
    """The model's visibilities, or the data less those. The plan and the self-check are made before this returns."""

    def narrow_chunks() -> Iterator[Chunk]:
        for whole in map(data.chunk, keys):
            yield from (whole.channels(chosen) for chosen in whole.channel_ranges() if whole.samples)

    workload = Workload.measure(narrow_chunks(), engine.accuracy, data.facets.grid)
    sky = arrange_sky(components, data.facets, data.frequencies, workload)
    predictor = Predictor(engine, workload, sky)
    check_prediction(predictor, sample_baselines(narrow_chunks()))
    patches = [patch for group in sky.groups for patch in group.members]
    log.note(components=len(components), patches=len(patches), gridded_patches=sum(bool(p.tile) for p in patches))
    piece_samples = data.task_samples(PIECE_SAMPLES)

    def pieces() -> Iterator[tuple[BlockKey, Chunk]]:
        for key in keys:
            whole = data.chunk(key, stokes=sky.stokes if subtract else "")
            yield from ((key, whole.rows(rows)) for rows in whole.row_ranges(piece_samples))

    def joined() -> Iterator[tuple[BlockKey, dict[str, np.ndarray]]]:
        for key, results in groupby(predictor.add_to(pieces(), -1 if subtract else 1), lambda result: result[0]):
            parts = [values for _, values in results]
            yield key, {stokes: np.concatenate([part[stokes] for part in parts]) for stokes in parts[0]}

    return joined()

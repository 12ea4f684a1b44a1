"""Prediction for a run's files, block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.dataset import BlockKey, Dataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tree import count_branches
from facetflow.stages.core.gridding.prediction import PIECE_SAMPLES, Predictor
from facetflow.stages.core.gridding.self_check import checked_prediction
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.core.sky.components import Components
from facetflow.stages.degrid_predict.sky import arrange_sky

# Small data are cut so that every thread finds work, but no finer, as each piece tabulates its own gains.
_PIECES_PER_THREAD, _SMALLEST_PIECE = 4, 1 << 17


def predicted_blocks(
    data: Dataset, keys: Sequence[BlockKey], components: Components, engine: Engine, subtract: bool
) -> Iterator[tuple[BlockKey, dict[str, np.ndarray]]]:
    """The model's visibilities, or the data less those. The plan and the self-check are made before this returns."""

    def narrow_chunks() -> Iterator[Chunk]:
        for whole in ordered_map(data.chunk, keys, engine.threads):
            yield from (whole.channels(chosen) for chosen in whole.channel_ranges() if whole.samples)

    workload = Workload.measure(narrow_chunks(), engine.accuracy, data.facets.grid, engine.threads)
    piece_samples = int(
        np.clip(workload.samples / (_PIECES_PER_THREAD * engine.threads), _SMALLEST_PIECE, PIECE_SAMPLES)
    )

    def plan(accuracy: float) -> Predictor:
        priced = replace(workload, accuracy=accuracy)
        sky = arrange_sky(components, data.facets, data.frequencies, priced)
        return Predictor(replace(engine, accuracy=accuracy), priced, sky)

    def pieces(predictor: Predictor) -> Iterator[tuple[BlockKey, Chunk]]:
        for key in keys:
            whole = data.chunk(key, stokes=predictor.sky.stokes if subtract else "")
            yield from ((key, whole.rows(rows)) for rows in whole.row_ranges(piece_samples))

    predictor, predicted = checked_prediction(plan, engine.accuracy, narrow_chunks(), pieces, -1 if subtract else 1)
    patches = predictor.sky.patches
    log.note(components=len(components), patches=len(patches), gridded_patches=sum(bool(p.grid) for p in patches))
    log.note(branches=count_branches(predictor.sky.groups))

    def joined() -> Iterator[tuple[BlockKey, dict[str, np.ndarray]]]:
        for key, results in groupby(predicted, lambda result: result[0]):
            parts = [values for _, values in results]
            yield key, {stokes: np.concatenate([part[stokes] for part in parts]) for stokes in parts[0]}

    return joined()

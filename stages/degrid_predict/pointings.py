"""Prediction for a mosaic, one pointing at a time."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from facetflow.stages.core.beams.mosaic import skies_by_pointing
from facetflow.stages.core.gridding.data.dataset import BlockKey, Dataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.sky.components import Components
from facetflow.stages.degrid_predict.blocks import predicted_blocks


def predicted_by_pointing(
    data: Dataset, keys: Sequence[BlockKey], components: Components, engine: Engine, subtract: bool
) -> Iterator[tuple[BlockKey, dict[str, np.ndarray]]]:
    """As `predicted_blocks`. The first pointing is planned and checked before this returns, the others in turn."""
    skies = skies_by_pointing(components, data.facets, data.jones, {key: data.blocks[key].field for key in keys})
    each = (predicted_blocks(data, own, sky, engine, subtract) for own, sky in skies)
    return chain(next(each), chain.from_iterable(each))

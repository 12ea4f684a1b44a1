"""How alike the Jones terms of the facets are, from a sample of the data. See `Psfs.signatures`."""

from functools import reduce

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.dataset import WeightedDataset
from facetflow.stages.core.gridding.data.gains import gains_at
from facetflow.stages.core.maths.matrices import adjoint, multiply

_SAMPLES, _BLOCKS = 1024, 16
_CANDIDATES = 32  # for each sample


def facet_signatures(data: WeightedDataset) -> np.ndarray | None:
    facets = len(data.data.facets)
    if facets == 1 or not any(jones.factors for jones in data.data.jones):
        return None
    rng, keys = np.random.default_rng(0), list(data.data.blocks)
    chosen = rng.permutation(len(keys))[:_BLOCKS]
    parts = [_responses(data.block(keys[index]), facets, _SAMPLES // len(chosen), rng) for index in chosen]
    signatures = np.concatenate(parts, 1)
    norms = np.linalg.norm(signatures, axis=1, keepdims=True)
    return (signatures / np.where(norms > 0, norms, 1)).astype(np.complex64, "C").view(np.float32)


def _responses(chunk: Chunk, facets: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(facet, sample): one correlation of an unpolarised source, at samples drawn in proportion to their weights."""
    if not chunk.samples:
        return np.zeros((facets, 0))
    rows = rng.choice(np.flatnonzero(chunk.usable), _CANDIDATES * count)
    channels = rng.integers(len(chunk.frequencies), size=len(rows))
    weights = chunk.weight[rows, channels].astype(float)
    if not weights.any():
        return np.zeros((facets, 0))
    drawn = rng.choice(len(rows), count, p=weights / weights.sum())
    times, frequencies = chunk.time[rows[drawn]], chunk.frequencies[channels[drawn]]

    def jones(antennas: np.ndarray) -> np.ndarray:
        factors = (gains_at(one, times, frequencies, antennas[rows[drawn]], chunk.feeds) for one in chunk.jones)
        return reduce(multiply, factors, np.ones((facets, count, 1), np.complex64))

    seen = np.nan_to_num(multiply(jones(chunk.antenna1), adjoint(jones(chunk.antenna2))))
    samples = np.arange(count)
    return seen[:, samples, samples % seen.shape[-1]] * np.sqrt(weights.mean() * chunk.samples)

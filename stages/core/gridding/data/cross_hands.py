"""Samples whose parallel hands are good but whose cross hands are not.

They count for the Stokes parameters of the parallel hands, whichever others are imaged beside those.
"""

from dataclasses import replace

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.maths.stokes import PAULI_ORDER
from facetflow.stages.core.products.weights import Bands


def needs_cross_hands_throughout(chunk: Chunk, stokes: str) -> bool:
    """Whether every plane needs them, so that a sample without them is of no use."""
    return chunk.jones_entries == 4 or not set(chunk.coupled(stokes)) & set(PAULI_ORDER[chunk.feeds][:2])


def without_bad_cross_hands(chunk: Chunk, flags: np.ndarray | None, stokes: str, bands: Bands) -> Chunk:
    """`flags` is (row, chan), or None if this chunk has no bad cross hand.

    All planes of a cube share one weight for each sample. Where the parallel hands need that weight, bad cross hands
    are set to zero instead, and good ones are scaled by sum(w) / sum(w of good cross hands) over their band. Their
    image is then the weighted mean of the good samples, just as if they had weights of their own.
    """
    if needs_cross_hands_throughout(chunk, stokes):
        return chunk if flags is None else replace(chunk, weight=np.where(flags, np.float32(0), chunk.weight))
    letters = set(PAULI_ORDER[chunk.feeds][2:]) & chunk.values.keys()
    if not letters or (flags is None and bands.bad_cross_weights is None):
        return chunk
    good = 1 - bands.bad_cross_share
    by_band = np.divide(1, good, out=np.zeros_like(good), where=good > 1e-9).astype(np.float32)
    scale = by_band[bands.band[np.searchsorted(bands.frequencies, chunk.frequencies)]]
    scale = scale if flags is None else np.where(flags, np.float32(0), scale)
    return replace(chunk, values=chunk.values | {letter: chunk.values[letter] * scale for letter in letters})

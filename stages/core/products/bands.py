"""How the channels of a run are divided into bands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.products.visibilities import Window
from facetflow.stages.core.products.weights import Bands

_NARROW = 0.05  # below this fractional bandwidth a spectral index is neither needed nor measurable
_PER_BAND = 0.2
_MOST_AUTOMATIC = 6


@dataclass(frozen=True)
class Division:
    frequencies: np.ndarray  # (chan,) distinct, ascending
    band: np.ndarray  # (chan,)
    edges: np.ndarray  # (band, 2) Hz

    def __len__(self) -> int:
        return len(self.edges)

    def weighted(self, weights: np.ndarray) -> Bands:
        """The bands that have any weight, given the sum for each channel."""
        filled = np.bincount(self.band, weights, len(self)) > 0
        index = np.where(filled, np.cumsum(filled) - 1, -1)
        return Bands(self.frequencies, weights, index[self.band], np.flatnonzero(filled), self.edges[filled])


def divide_into_bands(windows: Sequence[Window], count: int | None) -> Division:
    """Bands of equal width between the outer edges of the outer channels. With no count, it follows from that range."""
    centres = np.concatenate([window.frequencies for window in windows])
    half_widths = np.clip(np.concatenate([window.widths for window in windows]), 1, centres) / 2
    low, high = (centres - half_widths).min(), (centres + half_widths).max()
    frequencies = np.unique(centres)
    if count is None:
        fraction = np.ptp(frequencies) / frequencies[[0, -1]].mean()
        count = 1 if fraction < _NARROW else min(1 + math.ceil(fraction / _PER_BAND), _MOST_AUTOMATIC, len(frequencies))
    # A channel that sits on an edge goes to the upper band, whatever the rounding.
    band = np.minimum(((frequencies - low) / (high - low) * count + 1e-7).astype(int), count - 1)
    edges = np.linspace(low, high, count + 1)
    return Division(frequencies, band, np.column_stack([edges[:-1], edges[1:]]))

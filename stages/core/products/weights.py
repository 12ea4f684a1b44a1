"""The imaging weight of every sample, and the bands of the cube."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.products.base import Product
from facetflow.stages.core.products.bulk import Bulk


@dataclass(frozen=True)
class Bands:
    """Every distinct channel frequency of a run, and the band that it falls in. Empty bands are left out."""

    frequencies: np.ndarray  # (chan,) ascending, Hz; exactly the values in the windows
    weights: np.ndarray  # (chan,) sum of the imaging weights
    band: np.ndarray  # (chan,) index into `numbers`; -1 for a channel of an empty band
    numbers: np.ndarray  # (band,) 0-based position among the bands that the user asked for
    edges: np.ndarray  # (band, 2) Hz
    bad_cross_weights: np.ndarray | None = None  # (chan,) the part of `weights` whose cross hands are bad, if any is

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def membership(self) -> np.ndarray:
        """(chan, band): 1 where the channel is in the band."""
        return (self.band[:, None] == np.arange(len(self))).astype(float)

    @property
    def centres(self) -> np.ndarray:
        """(band,) weighted mean frequencies."""
        return (self.weights * self.frequencies) @ self.membership / (self.weights @ self.membership)

    @property
    def bad_cross_share(self) -> np.ndarray:
        """(band,) share of the weight."""
        if self.bad_cross_weights is None:
            return np.zeros(len(self))
        return self.bad_cross_weights @ self.membership / (self.weights @ self.membership)

    @property
    def mean_frequency(self) -> float:
        return float(np.average(self.frequencies, weights=self.weights))


@dataclass(frozen=True)
class BlockWeights:
    ms: int  # position in the run's list of visibility files
    block: int
    weight: Bulk  # (row, chan) float32


@dataclass(frozen=True)
class Weights(Product):
    KIND = "imaging weights"

    blocks: Iterable[BlockWeights]  # a list when read; a block that is not listed keeps its natural weights
    bands: Bands
    block_rows: np.ndarray  # rows in each block of every visibility file in turn, to recognise those files

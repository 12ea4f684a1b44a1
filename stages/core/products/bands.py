"""How the channels of a run are divided into bands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.products.visibilities import Window
from facetflow.stages.core.products.weights import Bands
from facetflow.stages.core.runtime.errors import InputError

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


def bands_of(windows: Sequence[Window], image: ImageOptions) -> Division:
    return divide_into_bands(windows, image.bands, image.band_division, image.band_edges)


def divide_into_bands(
    windows: Sequence[Window], count: int | None, rule: str = "width", splits: Sequence[float] | None = None
) -> Division:
    """The channels are split at `splits`, the bands are shared among those parts, and each is divided by `rule`.

    With no count there is one band for each part, or with no splits as many as the fractional bandwidth calls for.
    """
    centres = np.concatenate([window.frequencies for window in windows])
    half_widths = np.clip(np.concatenate([window.widths for window in windows]), 1, centres) / 2
    frequencies, place = np.unique(centres, return_inverse=True)
    np.maximum.at(reach := np.zeros(len(frequencies)), place, half_widths)
    limits = np.column_stack([frequencies - reach, frequencies + reach])
    inner = [split for split in sorted(set(splits or ())) if frequencies[0] < split <= frequencies[-1]]
    parts = len(inner) + 1
    if splits and not inner and not min(splits) <= frequencies[0] <= frequencies[-1] < max(splits):
        raise InputError(
            f"image.band_edges has no frequency between the channels, which run from {frequencies[0] / 1e6:.7g} to "
            f"{frequencies[-1] / 1e6:.7g} MHz. Check their units."
        )
    count = count or (parts if splits else _automatic_count(frequencies))
    if count < parts:
        raise InputError(f"image.band_edges makes {parts} parts, but image.bands is {count}. Set image.bands to auto.")
    starts = [0, *np.searchsorted(frequencies, inner), len(frequencies)]
    band, edges = np.empty(len(frequencies), int), np.empty((count, 2))
    for part in range(parts):
        own, first, end = slice(*starts[part : part + 2]), count * part // parts, count * (part + 1) // parts
        if own.start == own.stop:
            edges[first:end] = _equal_widths(inner[part - 1], inner[part], end - first)
        else:
            numbers, edges[first:end] = _divide(frequencies[own], limits[own], end - first, rule)
            band[own] = first + numbers
    return Division(frequencies, band, edges)


def _automatic_count(frequencies: np.ndarray) -> int:
    fraction = np.ptp(frequencies) / frequencies[[0, -1]].mean()
    return 1 if fraction < _NARROW else min(1 + math.ceil(fraction / _PER_BAND), _MOST_AUTOMATIC, len(frequencies))


def _equal_widths(low: float, high: float, count: int) -> np.ndarray:
    edges = np.linspace(low, high, count + 1)
    return np.column_stack([edges[:-1], edges[1:]])


def _divide(frequencies: np.ndarray, limits: np.ndarray, count: int, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's band, and (band, 2) edges. `limits` are the (chan, 2) edges of the channels."""
    if rule == "width":
        low, high = limits.min(), limits.max()
        # A channel that sits on an edge goes to the upper band, whatever the rounding.
        band = np.minimum(((frequencies - low) / (high - low) * count + 1e-7).astype(int), count - 1)
        return band, _equal_widths(low, high, count)
    if count > len(frequencies):
        raise InputError(
            f"image.bands asks for {count} bands from {frequencies[0] / 1e6:.7g} to {frequencies[-1] / 1e6:.7g} MHz, "
            f"where only {len(frequencies)} channels are selected. Ask for fewer."
        )
    if rule == "channels":
        starts = np.arange(count) * len(frequencies) // count
    else:
        # Of equal gaps the highest in frequency is taken, as in WSClean.
        starts = np.sort([0, *np.argsort(np.diff(frequencies), kind="stable")[::-1][: count - 1] + 1])
    edges = np.column_stack([np.minimum.reduceat(limits[:, 0], starts), np.maximum.reduceat(limits[:, 1], starts)])
    return np.searchsorted(starts, np.arange(len(frequencies)), "right") - 1, edges

"""Visibilities as the inner loops take them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from facetflow.ext.gridder_baseline import MAX_CHANNELS
from facetflow.stages.core.maths.stokes import PAULI_ORDER
from facetflow.stages.core.products.jones import JonesFactor

LONGEST_BASELINE = 1e10  # metres; phases beyond this are rounding noise


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows sorted by baseline and time, and ascending channels. The inner loops take up to MAX_CHANNELS of them."""

    uvw: np.ndarray  # (row, 3) float64, metres
    time: np.ndarray  # (row,) float64
    interval: np.ndarray  # (row,) float64
    antenna1: np.ndarray  # (row,) int32
    antenna2: np.ndarray  # (row,) int32
    usable: np.ndarray  # (row,) bool; the others are skipped
    frequencies: np.ndarray  # (chan,) float64
    widths: np.ndarray  # (chan,) float64
    weight: np.ndarray  # (row, chan) float32; has no rows in a chunk that is only predicted
    values: dict[str, np.ndarray] = field(default_factory=dict)  # by Stokes letter: (row, chan) complex64
    jones: Sequence[JonesFactor] = ()
    feeds: str = "linear"
    measured: str = "IQUV"  # the Stokes parameters that the correlations give
    phase_centre: np.ndarray = field(default_factory=lambda: np.zeros(3))  # the data's own, as (l, m, n - 1)
    in_view: np.ndarray | None = None  # (facet,) bool, in a mosaic; the other facets have a gain of 0 for these rows

    @cached_property
    def longest_baseline(self) -> float:
        return float(np.sqrt(np.einsum("ij,ij->i", self.uvw, self.uvw).max(where=self.usable, initial=0)))

    @property
    def samples(self) -> int:
        return int(np.count_nonzero(self.usable)) * len(self.frequencies)

    @property
    def jones_entries(self) -> int:
        """1, 2 or 4: whether the product of the Jones factors is scalar, diagonal or full."""
        rotation = 4 if self.feeds == "linear" else 2
        return max((rotation if f.law == "rotationmeasure" else f.values.shape[-1] for f in self.jones), default=1)

    def sees(self, facets: Sequence[int]) -> bool:
        return self.in_view is None or bool(self.in_view[list(facets)].any())

    def pauli(self, stokes: str) -> int:
        return PAULI_ORDER[self.feeds].index(stokes)

    def coupled(self, stokes: str) -> str:
        """The measured Stokes visibilities in which the Jones terms let a source of any of `stokes` appear."""
        entries = self.jones_entries
        mixed = {self.pauli(letter) // entries for letter in stokes}
        return "".join(s for s in PAULI_ORDER[self.feeds] if s in self.measured and self.pauli(s) // entries in mixed)

    def channel_ranges(self, first: int = 0, end: int | None = None) -> list[slice]:
        """Channels `first` to `end` in the fewest ranges that the inner loops take."""
        end = len(self.frequencies) if end is None else end
        pieces = max(1, -(-(end - first) // MAX_CHANNELS))
        step = max(1, -(-(end - first) // (8 * pieces))) * 8  # gains often change every 8 channels, or a multiple
        return [slice(start, min(start + step, end)) for start in range(first, end, step)]

    def channels(self, chosen: slice) -> "Chunk":
        return replace(
            self,
            frequencies=self.frequencies[chosen],
            widths=self.widths[chosen],
            weight=self.weight[:, chosen],
            values={stokes: values[:, chosen] for stokes, values in self.values.items()},
        )

    def rows(self, chosen: np.ndarray | slice) -> "Chunk":
        names = ["uvw", "time", "interval", "antenna1", "antenna2", "usable"] + ["weight"] * bool(len(self.weight))
        columns: dict[str, Any] = {name: getattr(self, name)[chosen] for name in names}
        return replace(self, **columns, values={stokes: values[chosen] for stokes, values in self.values.items()})

    def row_ranges(self, samples: int) -> list[slice]:
        """Whole baselines, in ranges of about so many samples."""
        pieces = -(-len(self.time) * len(self.frequencies) // samples)
        if pieces <= 1:
            return [slice(0, len(self.time))]
        baselines = self.baseline_numbers()
        starts = np.unique(np.searchsorted(baselines, baselines[len(baselines) * np.arange(pieces) // pieces])).tolist()
        return [slice(*ends) for ends in zip(starts, [*starts[1:], len(baselines)])]

    def baseline_numbers(self) -> np.ndarray:
        """(row,): 0 for the rows of the first baseline, 1 for the next, and so on."""
        return np.cumsum((np.diff(self.antenna1, prepend=-1) != 0) | (np.diff(self.antenna2, prepend=-1) != 0)) - 1

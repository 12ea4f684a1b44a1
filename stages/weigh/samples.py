"""A block of samples, and where it falls on the uv plane."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.products.visibilities import Block


@dataclass(frozen=True)
class Samples:
    """Some or all of the channels of one block."""

    block: Block
    frequencies: np.ndarray  # (chan,) ascending
    planes: np.ndarray  # (chan,) ascending: the density that each counts towards
    size: tuple[float, float]  # in pixels, the width and height of the field whose inverse is a uv cell
    cell: float
    largest_u: float  # metres
    v_ranges: np.ndarray  # (run of rows, 2) the least and the greatest |v|, metres
    channels: range  # of the block

    @property
    def weight(self) -> np.ndarray:
        """(row, chan)"""
        assert self.block.weight is not None  # a file of coordinates alone is refused
        return self.of(self.block.weight)

    def of(self, array: Bulk) -> np.ndarray:
        return array[:, self.channels.start : self.channels.stop]

    @cached_property
    def scales(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per channel: cells a metre in u and in v, and the Nyquist limit in metres."""
        turns_a_metre = self.cell * self.frequencies / SPEED_OF_LIGHT
        return self.size[0] * turns_a_metre, self.size[1] * turns_a_metre, 0.5 / turns_a_metre

    @property
    def largest_uv(self) -> np.ndarray:
        """The greatest |u| and |v|, in metres."""
        return np.array([self.largest_u, self.v_ranges.max(initial=0)])

    def within(self, planes: range) -> "Samples | None":
        """The channels of these planes, if there are any, with the planes counted from the first."""
        own = slice(*np.searchsorted(self.planes, [planes.start, planes.stop]))
        if own.start == own.stop:
            return None
        if own.stop - own.start == len(self.planes) and not planes.start:
            return self
        shifted = self.planes[own] - planes.start
        return replace(self, frequencies=self.frequencies[own], planes=shifted, channels=self.channels[own])

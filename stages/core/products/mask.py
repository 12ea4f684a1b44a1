"""The pixels in which deconvolution was allowed to look for sources."""

from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.products.base import Product


@dataclass(frozen=True)
class Mask(Product):
    """One plane for all Stokes parameters."""

    KIND = "mask"

    grid: ImageGrid
    runs: np.ndarray  # (run, 3) int32: y, x0, x1, sorted and disjoint; x0 <= x < x1 is inside

    @classmethod
    def empty(cls, grid: ImageGrid) -> "Mask":
        return cls(grid, np.zeros((0, 3), np.int32))

    @classmethod
    def from_pixels(cls, grid: ImageGrid, inside: np.ndarray) -> "Mask":
        """From a boolean image, (y, x)."""
        runs = [cls.empty(grid).runs]
        for strip in grid.strips():
            rows = strip.y0 + np.flatnonzero(inside[strip.slices].any(1))
            edges = np.diff(inside[rows, : grid.width], axis=1, prepend=False, append=False)
            row, x = np.divmod(np.flatnonzero(edges), grid.width + 1)
            runs.append(np.stack([rows[row[::2]], x[::2], x[1::2]], 1).astype(np.int32))
        return cls(grid, np.concatenate(runs))

    def pixels(self, box: Box) -> np.ndarray:
        """(y, x) bool for a box."""
        first, last = np.searchsorted(self.runs[:, 0], [box.y0, box.y1])
        y, x0, x1 = self.runs[first:last].astype(np.int64).T
        height, width = box.shape
        ends = np.clip([x0, x1], box.x0, box.x1) - box.x0 + (y - box.y0) * width
        lengths = np.diff(ends.T.ravel(), prepend=0, append=height * width)  # gaps and runs in turn
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths).reshape(box.shape)

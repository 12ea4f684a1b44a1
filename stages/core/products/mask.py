"""The pixels in which deconvolution was allowed to look for sources."""

from collections.abc import Sequence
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

    @classmethod
    def from_box(cls, grid: ImageGrid, box: Box, inside: np.ndarray) -> "Mask":
        """From a boolean image, (y, x), of a box that lies on the grid."""
        row, x = np.nonzero(np.diff(inside, axis=1, prepend=False, append=False))
        return cls(grid, np.stack([box.y0 + row[::2], box.x0 + x[::2], box.x0 + x[1::2]], 1).astype(np.int32))

    @classmethod
    def union(cls, grid: ImageGrid, masks: Sequence["Mask"], without: Sequence["Mask"] = ()) -> "Mask":
        """The pixels that are in any of `masks` and in none of `without`."""
        stride = grid.width + 1

        def ends(parts: Sequence[Mask]) -> np.ndarray:
            """(2, run): where runs start and stop, counted along the rows, each sorted."""
            runs = np.concatenate([part.runs for part in (cls.empty(grid), *parts)]).astype(np.int64)
            return np.sort(runs[:, 0] * stride + runs[:, 1:].T)

        added, removed = ends(masks), ends(without)
        places = np.union1d(added, removed)
        in_added, in_removed = (
            np.searchsorted(starts, places, "right") > np.searchsorted(stops, places, "right")
            for starts, stops in (added, removed)
        )
        y, x = np.divmod(places[np.diff(in_added & ~in_removed, prepend=False)], stride)
        return cls(grid, np.stack([y[::2], x[::2], x[1::2]], 1).astype(np.int32))

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether each of these whole pixels of the image is inside."""
        stride = self.grid.width + 1
        edges = (self.runs[:, :1].astype(np.int64) * stride + self.runs[:, 1:]).ravel()
        return np.searchsorted(edges, y * stride + x, "right") % 2 == 1

    def pixels(self, box: Box) -> np.ndarray:
        """(y, x) bool for a box."""
        first, last = np.searchsorted(self.runs[:, 0], [box.y0, box.y1])
        y, x0, x1 = self.runs[first:last].astype(np.int64).T
        height, width = box.shape
        ends = np.clip([x0, x1], box.x0, box.x1) - box.x0 + (y - box.y0) * width
        lengths = np.diff(ends.T.ravel(), prepend=0, append=height * width)  # gaps and runs in turn
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths).reshape(box.shape)

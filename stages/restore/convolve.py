"""Sparse models as images. The work grows with the number of components, not with the size of the image."""

from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box

BLOCK_WIDTH = 1024
_FFT_COST = 25  # of one pixel, in units of adding one pixel of a stamp
_STAMP_OVERHEAD = 3000  # likewise


@dataclass(frozen=True)
class Points:
    """Values on single pixels, sorted by row."""

    x: np.ndarray  # (point,)
    y: np.ndarray  # (point,)
    values: np.ndarray  # (point, plane)

    def __len__(self) -> int:
        return len(self.x)

    def inside(self, box: Box) -> "Points":
        first, last = np.searchsorted(self.y, np.array([box.y0, box.y1], self.y.dtype))
        chosen = first + np.flatnonzero((box.x0 <= self.x[first:last]) & (self.x[first:last] < box.x1))
        return Points(self.x[chosen], self.y[chosen], self.values[chosen])

    def image(self, box: Box, dtype: type = np.float32) -> np.ndarray:
        """(plane, y, x)."""
        points = self.inside(box)
        pixels: np.ndarray = np.zeros((self.values.shape[1], *box.shape), dtype)
        pixels[:, points.y - box.y0, points.x - box.x0] = points.values.T
        return pixels


def convolve(points: Points, stamp: np.ndarray, box: Box) -> np.ndarray | None:
    """(plane, y, x) float32: the points convolved with `stamp`, whose sides are odd. None if none reaches `box`."""
    rows, columns = (side // 2 for side in stamp.shape)
    pixels = None
    for x0 in range(box.x0, box.x1, BLOCK_WIDTH):
        block = Box(x0, min(x0 + BLOCK_WIDTH, box.x1), box.y0, box.y1)
        reached = Box(block.x0 - columns, block.x1 + columns, block.y0 - rows, block.y1 + rows)
        if not len(near := points.inside(reached)):
            continue
        if pixels is None:
            pixels = np.zeros((points.values.shape[1], *box.shape), np.float32)
        target = pixels[:, *block.within(box)]
        if len(near) * (stamp.size + _STAMP_OVERHEAD) < _FFT_COST * np.prod(reached.shape):
            _add_stamps(near, stamp, block, target)
        else:
            _convolve_by_fft(near, stamp, reached, target)
    return pixels


def _add_stamps(points: Points, stamp: np.ndarray, box: Box, target: np.ndarray) -> None:
    rows, columns = (side // 2 for side in stamp.shape)
    for x, y, values in zip(points.x.tolist(), points.y.tolist(), points.values[..., None, None]):
        covered = Box(x - columns, x + columns + 1, y - rows, y + rows + 1)
        common = covered & box
        target[:, *common.within(box)] += values * stamp[common.within(covered)]


def _convolve_by_fft(points: Points, stamp: np.ndarray, reached: Box, target: np.ndarray) -> None:
    """In double precision, so that a bright source leaves no rounding noise on its faint neighbours."""
    from ducc0.fft import good_size

    shape = [good_size(side, True) for side in reached.shape]
    kernel = np.fft.rfft2(stamp, shape)
    unwrapped = tuple(slice(side - 1, end) for side, end in zip(stamp.shape, reached.shape))
    for values, plane in zip(points.values.T, target):
        image = Points(points.x, points.y, values[:, None]).image(reached, np.float64)[0]
        plane[...] = np.fft.irfft2(np.fft.rfft2(image, shape) * kernel, shape)[unwrapped]

"""A large image reduced, in one pass, to what a page can show."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.runtime.threads import ordered_map

LARGEST_SIDE = 900
_STRIP_PIXELS = 1 << 19
SIGNIFICANT = 5  # sigma


@dataclass(frozen=True)
class Picture:
    title: str
    stokes: str
    grid: ImageGrid
    read: Callable[[Box], np.ndarray]  # (y, x), Jy/beam


@dataclass(frozen=True)
class Peak:
    x: int
    y: int
    value: float


def robust_noise(values: np.ndarray) -> float:
    """Sigma from the median absolute deviation of the finite values; NaN if there are none."""
    values = values[np.isfinite(values)]
    values = values[:: 1 + len(values) // 50_000]
    return 1.4826 * float(np.median(np.abs(values - np.median(values)))) if len(values) else np.nan


class Overview:
    """Square bins of `step` pixels, each with its first pixel, its highest and its lowest."""

    def __init__(self, picture: Picture, threads: int) -> None:
        grid = picture.grid
        self.picture, self.step = picture, -(-max(grid.shape) // LARGEST_SIDE)
        rows = self.step * max(1, _STRIP_PIXELS // (self.step * grid.width))
        parts = list(ordered_map(self._bin, grid.strips(rows * grid.width), threads))
        self.sample, self.highest, self.lowest = (np.concatenate(part) for part in zip(*parts))
        self.noise = robust_noise(self.sample)

    def _bin(self, strip: Box) -> list[np.ndarray]:
        step, pixels = self.step, np.asarray(self.picture.read(strip), np.float32)
        binned = [pixels[::step, ::step].copy()]
        for extreme in (np.fmax, np.fmin):
            lines = _fold(extreme, pixels, step)
            binned.append(_fold(extreme, lines.T, step).T)
        return binned

    @property
    def extreme(self) -> np.ndarray:
        return np.where(self.highest >= -self.lowest, self.highest, self.lowest)

    @property
    def shown(self) -> np.ndarray:
        """The noise keeps its true level, which a mean would lower, and no source is lost between samples."""
        extreme = self.extreme
        return np.where(np.abs(extreme) > SIGNIFICANT * self.noise, extreme, self.sample)

    def source_bins(self, components: np.ndarray | None) -> np.ndarray:
        """The bins that stand clear of the noise and, given a model's `components`, (2, n) x and y, are next to one.

        A large image has noise peaks beyond any such level, which only the model can tell from sources.
        """
        significant = np.abs(self.extreme) > SIGNIFICANT * self.noise
        if components is None:
            return significant
        near, (columns, rows) = np.zeros_like(significant), np.floor((components + 0.5) / self.step).astype(int)
        for down, left in np.ndindex(3, 3):
            near[(rows + 1 - down).clip(0, len(near) - 1), (columns + 1 - left).clip(0, near.shape[1] - 1)] = True
        return near & significant

    @property
    def peak(self) -> float | None:
        """The highest pixel or, in polarisation, the strongest of either sign."""
        found = self.peaks(1, 0, self.picture.stokes != "I")
        return found[0].value if found else None

    def peaks(self, count: int, apart: int, either_sign: bool, among: np.ndarray | bool = True) -> list[Peak]:
        """The strongest pixels, in the bins `among`, that are over `apart` pixels from any stronger one in the list."""
        values = self.extreme if either_sign else self.highest
        strength = np.nan_to_num(np.abs(values) if either_sign else values, nan=0) * among
        step, reach, peaks = self.step, -(-apart // self.step), list[Peak]()
        while len(peaks) < count and strength.flat[best := int(strength.argmax())] > 0:
            row, column = divmod(best, strength.shape[1])
            box = Box(column * step, (column + 1) * step, row * step, (row + 1) * step) & self.picture.grid.box
            y, x = np.argwhere(self.picture.read(box) == values[row, column])[0]
            peaks.append(Peak(box.x0 + int(x), box.y0 + int(y), float(values[row, column])))
            strength[max(0, row - reach) : row + reach + 1, max(0, column - reach) : column + reach + 1] = 0
        return peaks


def _fold(extreme: np.ufunc, values: np.ndarray, step: int) -> np.ndarray:
    """Reduces each `step` rows to one. It is several times faster than `reduceat`."""
    result = values[::step].copy("K")
    for offset in range(1, step):
        rows = values[offset::step]
        extreme(result[: len(rows)], rows, out=result[: len(rows)])
    return result

"""One tile's uv grid: node values in and an image out, or the reverse (Tasse et al. 2018, Sect. 2.2).

    image = sum over planes k of T_k(t) FFT(plane k) / taper

The grid's coordinates are sheared, u' = u - w l0 / n0 and v' = v - w m0 / n0, which takes out the part of the w term
that is linear across the tile. T_k is a Chebyshev polynomial, and t, from -1 to 1, is what the shear leaves of n - 1.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
from ducc0 import fft

from facetflow.ext.gridder_baseline import LANES, TAPS, Nodes
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.kernels.kernel import Kernel
from facetflow.stages.core.gridding.plan.tiles import Tile

_BEFORE, _AFTER = TAPS // 2 - 1, TAPS // 2  # rows of margin for the kernel; columns have one more after
_STRIP_ROWS, _STRIP_CELLS = 64, 1 << 16  # the least of each


@functools.cache
def _fast_size(least: int) -> int:
    """A multiple of 4 with no prime factor above 5, which transforms fastest."""
    return 4 * fft.good_size(max(4, -(-least // 4)), True)


def grid_shape(shape: tuple[int, int], kernel: Kernel) -> tuple[int, int]:
    height, width = (_fast_size(int(np.ceil(kernel.padding * 2 * (side // 2)))) for side in shape)
    return height, width


def planes_needed(tile: Tile, kernel: Kernel, largest_w: float) -> int:
    """`largest_w` is in wavelengths."""
    return kernel.planes(np.pi * largest_w * tile.depth)


def grid_bytes(tile: Tile, kernel: Kernel, largest_w: float) -> int:
    """What a TileGrid holds at most, with its transforms and images."""
    height, width = grid_shape(tile.box.shape, kernel)
    return 4 * height * width * (planes_needed(tile, kernel, largest_w) + 3) + 16 * tile.pixels


@functools.lru_cache(256)
def _correction(kernel: Kernel, side: int, cells: int, factor: float, odd_sign: int) -> np.ndarray:
    offsets = np.arange(side) - side // 2
    return (factor * odd_sign ** (offsets % 2) * kernel.correction(offsets / cells)).astype(np.float32)


def _wrapped(offsets: np.ndarray, period: int) -> list[tuple[slice, slice]]:
    """(on the transform's axis, on the tile's) for the pixels before the tile's centre, and for the rest."""
    before, count = -int(offsets[0]), len(offsets)
    return [(slice(period - before, period), slice(0, before)), (slice(0, count - before), slice(before, count))]


class TileGrid:
    """The half of the uv plane with u >= 0, since images are real.

    A row runs along v, with v = 0 in its middle. That way round, the last transform writes whole rows of the image.
    """

    def __init__(self, tile: Tile, kernel: Kernel, largest_w: float) -> None:
        self.tile, self.kernel = tile, kernel
        self.v_cells, self.u_cells = grid_shape(tile.box.shape, kernel)
        self._planes = planes_needed(tile, kernel, largest_w)
        pairs, self._half = kernel.pairs(np.pi * largest_w * tile.depth), self.u_cells // 2
        self.first_pairs, self.pair_z_limits = np.array([0, pairs], np.int32), kernel.pair_z_limits[None]
        self._cells = np.zeros((pairs, self._half + TAPS, self.v_cells + TAPS, 2), np.complex64)
        self.floats = self._cells.view(np.float32).reshape(pairs, self._half + TAPS, -1)
        self.scales = (tile.cell * self.u_cells, -tile.cell * self.v_cells, np.pi * tile.depth)
        self.shear = tile.shear
        self._strip = max(_STRIP_ROWS, _STRIP_CELLS // self.u_cells // LANES * LANES)
        self._rows_used = np.zeros(pairs, np.int32)
        self._dy, self._dx = (np.arange(side) - side // 2 for side in tile.box.shape)

    def add(self, parts: Iterable[tuple[Nodes, np.ndarray]]) -> None:
        """Each part is some nodes and their values, complex64."""
        kernels().spread(self, [(nodes, values.view(np.float32)) for nodes, values in parts], self._rows_used)

    def image(self) -> np.ndarray:
        """(y, x) float32 over the tile's box."""
        half, period = self._half, self.v_cells
        image, curvature = np.zeros(self.tile.box.shape, np.float32), self._curvature()
        rows, kept, lines = self._workspace()
        filled, strips, add_plane = 0, list(self._strips()), kernels().add_plane
        for plane in reversed(range(self._planes)):  # lower planes never fill fewer rows
            filled = max(filled, self._rows_used[plane // 2])
            if not filled:
                continue
            cells = self._cells[plane // 2, :filled, :, plane % 2]
            cells[:, period : period + _BEFORE] += cells[:, :_BEFORE]
            cells[:, _BEFORE:TAPS] += cells[:, period + _BEFORE :]
            fft.c2c(cells[:, _BEFORE : period + _BEFORE], axes=(1,), forward=False, out=rows[:filled])
            kept[1 : _BEFORE + 1] += rows[:_BEFORE][::-1].conj()
            kept[half - _AFTER : half] += rows[-_AFTER:][::-1].conj()
            kept[[0, half]] *= 2
            for columns, y in strips:
                strip = lines[: y.stop - y.start]
                fft.c2r(kept[:, columns], axes=(0,), lastsize=self.u_cells, forward=False, out=strip.T)
                add_plane(image, y.start, curvature, plane, strip, False)
            kept[-TAPS:] = 0  # folding wrote here, and the next plane may not
        return self._corrected(image, 0.5)

    def load(self, image: np.ndarray) -> None:
        """Fills the grid with the transform of `image`, (y, x) over the tile's box: the adjoint of `image()`."""
        half, period = self._half, self.v_cells
        image, curvature = self._corrected(image.astype(np.float32, "C"), 1.0), self._curvature()
        rows, kept, lines = self._workspace()
        for plane in range(self._planes):
            for columns, y in self._strips():
                strip = lines[: y.stop - y.start]
                strip[...] = 0
                kernels().add_plane(image, y.start, curvature, plane, strip, True)
                fft.r2c(strip.T, axes=(0,), out=kept[:, columns])
            rows[:_BEFORE] = kept[1 : _BEFORE + 1][::-1].conj()
            rows[-_AFTER:] = kept[half - _AFTER : half][::-1].conj()
            cells = self._cells[plane // 2, :, :, plane % 2]
            fft.c2c(rows, axes=(1,), out=cells[:, _BEFORE : period + _BEFORE])
            cells[:, :_BEFORE] = cells[:, period : period + _BEFORE]
            cells[:, period + _BEFORE :] = cells[:, _BEFORE:TAPS]

    def _workspace(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One plane transformed along v; that without its margins; and a strip of the padded image."""
        rows = np.zeros((self._half + TAPS, self.v_cells), np.complex64)
        return rows, rows[_BEFORE:-_AFTER], np.empty((self._strip, self.u_cells), np.float32)

    def _strips(self) -> Iterator[tuple[slice, slice]]:
        """Rows of the image, few enough to stay in cache: (on the transform's axis, on the tile's)."""
        for wrapped, own in _wrapped(self._dy, self.v_cells):
            for first in range(0, own.stop - own.start, self._strip):
                end = min(first + self._strip, own.stop - own.start)
                yield slice(wrapped.start + first, wrapped.start + end), slice(own.start + first, own.start + end)

    def _corrected(self, image: np.ndarray, factor: float) -> np.ndarray:
        image *= _correction(self.kernel, len(self._dx), self.u_cells, factor, 1)
        # The signs undo the shift of v = 0 to the middle of a row.
        image *= _correction(self.kernel, len(self._dy), self.v_cells, 1, -1)[:, None]
        return image

    def _curvature(self) -> np.ndarray:
        if self._planes == 1:
            return np.zeros(self.tile.box.shape, np.float32)
        l0, m0, n0 = self.tile.centre + np.array([0, 0, 1])
        dl, dm = (-self._dx * self.tile.cell).astype(np.float32), (self._dy * self.tile.cell).astype(np.float32)
        return kernels().curvature_map(dl, dm, l0, m0, n0, self.tile.depth)

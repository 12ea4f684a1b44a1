"""The 2x2 voltage pattern of one type of antenna, interpolated from its eight cubes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from facetflow.stages.core.beams.fits_cube import Cube
from facetflow.stages.core.maths.lagrange import bicubic_weights, cubic_matrix
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_POINTS_AT_ONCE = 1 << 14


class Pattern:
    """`cubes` are the real and imaginary parts of the entries 00, 01, 10 and 11. `band` is the data's range."""

    def __init__(self, cubes: Sequence[Cube], band: np.ndarray) -> None:
        self._cubes, self.grid = cubes, cubes[0]
        if odd := [cube for cube in cubes if not cube.has_axes_of(self.grid)]:
            raise InputError(f"{odd[0].path} and {self.grid.path} have different axes. Use the cubes of one beam.")
        near = np.flatnonzero(cubic_matrix(self.grid.frequencies, band).any(0))
        self._planes = range(near[0], near[-1] + 1)

    @cached_property
    def _parts(self) -> list[Cube | None]:
        """Two cubes for each entry of the simplest form; None for one that is zero."""
        filled, equal_hands, empty = np.zeros(8, bool), True, []
        for index in self._planes:
            planes = [cube.plane(index) for cube in self._cubes]
            for number, plane in enumerate(planes):
                filled[number] = filled[number] or plane.view(f"u{plane.itemsize}").any()
                if filled[number] and np.isnan(plane).all():
                    raise InputError(
                        f"{self._cubes[number].path} is all NaN at {self.grid.frequencies[index] / 1e6:.6g} MHz. "
                        "Fill that plane, or leave its channels out."
                    )
            if not any(plane.any() for plane in planes):
                empty.append(f"{self.grid.frequencies[index] / 1e6:.6g}")
            equal_hands = equal_hands and all(np.array_equal(planes[part], planes[6 + part]) for part in (0, 1))
        if not filled.any():
            raise InputError(f"{self.grid.path} and its seven companions hold only zeros. Check beam.files.")
        if empty:
            log.warn(
                f"{self.grid.path} and its seven companions are all zero at {', '.join(empty[:8])} MHz, so the beam is "
                "wrong near there. Fill those planes, or leave their channels out with data.channels."
            )
        kept = range(8) if filled[2:6].any() else (0, 1) if equal_hands else (0, 1, 6, 7)
        return [self._cubes[number] if filled[number] else None for number in kept]

    @property
    def entries(self) -> int:
        return len(self._parts) // 2

    def sample(self, l: np.ndarray, m: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(point, freq, entry) complex64. Beyond the cube's frequencies, the end plane is scaled with wavelength."""
        scales = frequencies / np.clip(frequencies, *self.grid.frequencies[[0, -1]])
        scales[np.abs(scales - 1) < 1e-9] = 1
        parts = np.zeros((len(l), len(frequencies), len(self._parts)), np.float32)
        for scale in np.unique(scales):
            chosen = np.flatnonzero(scales == scale)
            matrix = cubic_matrix(self.grid.frequencies, frequencies[chosen])
            planes = np.flatnonzero(matrix.any(0))
            for start in range(0, len(l), _POINTS_AT_ONCE):
                some = slice(start, start + _POINTS_AT_ONCE)
                index, weights = bicubic_weights(self.grid.l, self.grid.m, l[some] * scale, m[some] * scale)
                for number, cube in enumerate(self._parts):
                    if cube is not None:
                        parts[some, chosen, number] = (matrix[:, planes] @ _gather(cube, planes, index, weights)).T
        return parts.view(np.complex64)


def _gather(cube: Cube, planes: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(plane, point)."""
    values = np.empty((len(planes), len(index)), np.float32)
    first, last = index.min() // len(cube.l), index.max() // len(cube.l)
    index = index - first * len(cube.l)
    for row, plane in zip(values, planes):
        pixels = np.ascontiguousarray(cube.plane(plane)[first : last + 1], np.float32)
        np.einsum("pk,pk->p", pixels.ravel().take(index), weights, out=row)
    if not (known := np.isfinite(values)).all():
        values[~known] = 0
    return values

"""The gridding kernel and the w term's series, both derived from the accuracy asked for (Tasse et al. 2018, Sect. 2).

The image is divided by a Kaiser-Bessel taper (Jackson et al. 1991). For each offset of a node from a cell, the kernel's
taps are those that then give the node's fringe best, in least squares over the image. The grid is padded just enough.

The w term is the Jacobi-Anger series exp(i z t) = J_0(z) + 2 sum of i^k J_k(z) T_k(t), for t in [-1, 1]. Each term is a
grid plane. The first one left out is about 2 (z / 2)^k / k!, which sets the largest z that k planes can take.
"""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from facetflow.ext.gridder_baseline import BESSEL_TERMS, FILTER_CELLS, MAX_PLANES, TAP_TERMS, TAPS
from facetflow.stages.core.runtime.errors import InternalError

ERROR_SHARE = 0.3  # of the accuracy, at the worst pixel, for each of u, v and w
_BEST_ACCURACY = 1e-5  # single precision allows no better
_LARGEST_Z = 5.0  # beyond this the Bessel series cancel too much for single precision
_PLANNED_Z_SHARE = 0.85  # the rest is room for nodes that lie beyond the outermost samples
_LOOSEST_TOLERANCE = 0.3  # the bound on the series holds only for small errors
_PAIRED_PLANES = np.arange(2, MAX_PLANES, 2)
_PAIRED_FACTORIALS = np.array([math.factorial(k) for k in _PAIRED_PLANES.tolist()])
_PADDINGS = np.arange(1.2, 2.5, 0.025)  # less would amplify rounding errors at a tile's corners


@dataclass(frozen=True, eq=False)
class Kernel:
    tolerance: float  # of the w term's series
    padding: float  # the grid's field of view over the image's
    tap_series: np.ndarray  # (TAPS / 2, even or odd, power) float32, in the offset from the middle of a cell
    bessel_series: np.ndarray  # (plane, power) float32
    filter_taps: np.ndarray  # float32: from its middle on, a symmetric filter that undoes the taper on the grid

    @cached_property
    def plane_z_limits(self) -> np.ndarray:
        """(plane,) the largest |z| that 1, 2, ... planes can take."""
        limits = [2 * (self.tolerance * math.factorial(k) / 2) ** (1 / k) for k in range(1, MAX_PLANES + 1)]
        return np.minimum(limits, _LARGEST_Z)

    @property
    def pair_z_limits(self) -> np.ndarray:
        return np.ascontiguousarray(self.plane_z_limits[1::2], np.float32)

    @property
    def largest_z(self) -> float:
        """What tiles are planned for."""
        return _PLANNED_Z_SHARE * float(self.plane_z_limits[-1])

    def planes(self, z: float) -> int:
        """How many planes a w phase of this size, in radians, needs."""
        return int(self.plane_z_limits.searchsorted(z)) + 1

    def pairs(self, z: float) -> int:
        """Likewise pairs of planes, as a grid holds them."""
        if (planes := self.planes(z)) > MAX_PLANES:
            raise InternalError(f"A grid was planned too wide for its w term, which is {z:.3g} radians.")
        return (planes + 1) // 2

    def loosened(self, factor: float) -> "Kernel":
        """For a faint part of the sky, which needs fewer planes."""
        return replace(self, tolerance=min(self.tolerance * factor, _LOOSEST_TOLERANCE))

    def loosened_pairs(self, z: float, factors: np.ndarray) -> int:
        """The sum of `loosened(factor).pairs(z)` over `factors`, quickly."""
        left_out = 2 * (z / 2) ** _PAIRED_PLANES / _PAIRED_FACTORIALS
        tolerances = np.minimum(self.tolerance * factors, _LOOSEST_TOLERANCE)
        return len(factors) + int(np.count_nonzero(left_out > tolerances[:, None]))

    def correction(self, cycles_per_cell: np.ndarray) -> np.ndarray:
        """One over the taper, at these offsets from the image's centre."""
        return _correction(self.padding, cycles_per_cell)


def _correction(padding: float, cycles_per_cell: np.ndarray) -> np.ndarray:
    beta = np.interp(padding, [1.2, 1.5], [0.93, 0.95]) * np.pi * TAPS * (1 - 0.5 / padding)  # from a scan of the error
    root = np.sqrt(beta**2 - (np.pi * TAPS * cycles_per_cell) ** 2)
    return root / np.sinh(root) * np.sinh(beta) / beta


def _fit_taps(padding: float, filtered: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """The taps' power series, (power, tap); the filter; and the rms error that they leave at the worst pixel."""
    pixels = np.cos(np.linspace(0, np.pi, 47))[:, None] * 0.5 / padding
    offsets = np.cos(np.pi * (np.arange(16) + 0.5) / 16) / 2
    correction, filter_taps = _correction(padding, pixels), np.zeros(0)
    if filtered:
        delays = np.arange(FILTER_CELLS // 2 + 1)
        responses = np.cos(2 * np.pi * pixels * delays) * np.where(delays, 2, 1)
        filter_taps = np.linalg.lstsq(responses / correction, np.ones(len(pixels)), rcond=None)[0]
        correction = responses @ filter_taps[:, None]
    effect = correction * np.exp(2j * np.pi * pixels * (np.arange(TAPS) - (TAPS - 1) / 2))
    wanted = np.exp(2j * np.pi * pixels * offsets)
    taps = np.linalg.lstsq(effect, wanted, rcond=None)[0].real
    powers = np.vander(offsets, 2 * TAP_TERMS, increasing=True)
    series = np.linalg.lstsq(powers, taps.T, rcond=None)[0]
    errors = np.sqrt(np.mean(np.abs(effect @ (powers @ series).T - wanted) ** 2, axis=1))
    return series, filter_taps, float(errors.max())


@functools.cache
def kernel_for(accuracy: float, filtered: bool = False) -> Kernel:
    """`filtered` is for a grid that has no image, on which a filter must undo the taper."""
    tolerance = ERROR_SHARE * max(accuracy, _BEST_ACCURACY)
    padding = float(next(padding for padding in _PADDINGS if _fit_taps(padding, filtered)[2] <= tolerance))
    series, filter_taps, _ = _fit_taps(padding, filtered)
    taps = series.T[: TAPS // 2].reshape(TAPS // 2, TAP_TERMS, 2).transpose(0, 2, 1)
    # i^k J_k(z), doubled for k > 0, less the factors (z/2)^k and, for odd k, i
    bessel = [
        [
            (-1) ** (k // 2 + j) * min(k + 1, 2) / (math.factorial(j) * math.factorial(j + k))
            for j in range(BESSEL_TERMS)
        ]
        for k in range(MAX_PLANES)
    ]
    return Kernel(tolerance, padding, *(np.array(part, np.float32, order="C") for part in (taps, bessel, filter_taps)))

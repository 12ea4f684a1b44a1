"""The gridding kernel and the w term's series, both derived from the accuracy asked for."""

import functools
import math
from dataclasses import dataclass

import numpy as np

TAPS = 6
MAX_PLANES = 16
ERROR_SHARE = 0.3  # of the accuracy, at the worst pixel, for each of u, v and w
_TAP_TERMS = 4
_BESSEL_TERMS = 14
_LARGEST_Z = 5.0  # beyond this the Bessel series cancel too much for single precision
_PADDINGS = np.arange(1.2, 2.5, 0.025)  # less would amplify rounding errors at a tile's corners


@dataclass(frozen=True, eq=False)
class Kernel:
    """A Kaiser-Bessel taper, with the taps that least squares finds best for it."""

    padding: float
    tap_series: np.ndarray  # (TAPS / 2, even or odd, power) float32, in the offset from the middle of a cell
    bessel_series: np.ndarray  # (plane, power) float32
    plane_reach: np.ndarray  # (plane,) the largest |z| that 1, 2, ... planes can take

    @property
    def pair_reach(self) -> np.ndarray:
        return np.ascontiguousarray(self.plane_reach[1::2], np.float32)

    @property
    def largest_z(self) -> float:
        """What tiles are planned for; the rest is room for nodes that lie beyond the outermost samples."""
        return 0.85 * float(self.plane_reach[-1])

    def planes(self, z: float) -> int:
        """How many planes a w phase of this size needs."""
        return int(np.searchsorted(self.plane_reach, z)) + 1

    def correction(self, cycles_per_cell: np.ndarray) -> np.ndarray:
        return _correction(self.padding, cycles_per_cell)


def _correction(padding: float, cycles_per_cell: np.ndarray) -> np.ndarray:
    beta = np.interp(padding, [1.2, 1.5], [0.93, 0.95]) * np.pi * TAPS * (1 - 0.5 / padding)  # from a scan of the error
    root = np.sqrt(beta**2 - (np.pi * TAPS * cycles_per_cell) ** 2)
    return root / np.sinh(root) * np.sinh(beta) / beta


def _fit_taps(padding: float) -> tuple[np.ndarray, float]:
    """Power series (power, tap), and the rms error that they leave at the worst pixel."""
    pixels = np.cos(np.linspace(0, np.pi, 47))[:, None] * 0.5 / padding
    offsets = np.cos(np.pi * (np.arange(16) + 0.5) / 16) / 2
    effect = _correction(padding, pixels) * np.exp(2j * np.pi * pixels * (np.arange(TAPS) - (TAPS - 1) / 2))
    wanted = np.exp(2j * np.pi * pixels * offsets)
    taps = np.linalg.lstsq(effect, wanted, rcond=None)[0].real
    powers = np.vander(offsets, 2 * _TAP_TERMS, increasing=True)
    series = np.linalg.lstsq(powers, taps.T, rcond=None)[0]
    return series, float(np.sqrt(np.mean(np.abs(effect @ (powers @ series).T - wanted) ** 2, axis=1)).max())


@functools.cache
def kernel_for(accuracy: float) -> Kernel:
    tolerance = ERROR_SHARE * accuracy
    padding = float(next(padding for padding in _PADDINGS if _fit_taps(padding)[1] <= tolerance))
    taps = _fit_taps(padding)[0].T[: TAPS // 2].reshape(TAPS // 2, _TAP_TERMS, 2).transpose(0, 2, 1)
    # i^k J_k(z), doubled for k > 0, less the factors (z/2)^k and, for odd k, i
    bessel = [
        [
            (-1) ** (k // 2 + j) * min(k + 1, 2) / (math.factorial(j) * math.factorial(j + k))
            for j in range(_BESSEL_TERMS)
        ]
        for k in range(MAX_PLANES)
    ]
    reach = [2 * (tolerance * math.factorial(k) / 2) ** (1 / k) for k in range(1, MAX_PLANES + 1)]
    return Kernel(
        padding, np.ascontiguousarray(taps, np.float32), np.array(bessel, np.float32), np.minimum(reach, _LARGEST_Z)
    )

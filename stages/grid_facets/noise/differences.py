"""The noise of visibilities, from differences in which the sky cancels.

A sample with weight w has the variance k / w in its real part, and likewise in its imaginary part. k is 1 if the
weights are true inverse variances, but they seldom are. For samples a and b with one sky and independent noise,

    |a - b|^2 / (2 (1 / w_a + 1 / w_b))

is exponentially distributed with mean k. Sky that does not cancel only adds to it, so the lowest estimate is the best.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_FEWEST = 16  # differences that make an estimate; it is then good to 12% in rms
_SIGNIFICANT = 3  # standard errors
_OUTLIER = 15  # times the local mean: noise passes this once in three million samples
_WIDEST_RANGE = 100  # of the local mean over the overall one; a baseline or channel beyond it is interference
_ROUNDING = 1e-10  # of the data's power: differences under it are of copies, such as one hand stored twice
# Hanning smoothing correlates each channel with the next two, so channels are compared with the third.
_INDEPENDENT_LAG = 3
_LEAST_CORRELATION = 0.05


@dataclass(frozen=True)
class Series:
    """Complex values, (patch, row, chan), whose noise has the variance k * `variance`, which is inf if unusable."""

    values: np.ndarray
    variance: np.ndarray

    def along_time(self, follows: np.ndarray) -> "Series":
        variance = np.where(follows, self.variance[:, 1:] + self.variance[:, :-1], np.inf)
        return Series(self.values[:, 1:] - self.values[:, :-1], variance)

    def along_frequency(self, lag: int) -> "Series":
        values, variance = self.values, self.variance
        return Series(values[..., lag:] - values[..., :-lag], variance[..., lag:] + variance[..., :-lag])

    @cached_property
    def power(self) -> np.ndarray:
        """Each sample's own estimate of k; 0 if unusable."""
        return (self.values.real**2 + self.values.imag**2) / (2 * self.variance)

    @cached_property
    def kept(self) -> np.ndarray:
        """The usable samples that are no outliers.

        Noise may differ by baseline and by channel, whatever the weights say. So a sample is compared with its patch
        and its channel, through their geometric means, which a few outliers hardly move.
        """
        usable = self.power > 0
        logarithm = np.log(self.power, out=np.zeros_like(self.power), where=usable)
        overall = logarithm.sum() / max(1, usable.sum())
        by_patch, by_channel = (
            logarithm.sum(axes, keepdims=True) / np.maximum(1, usable.sum(axes, keepdims=True))
            for axes in ((1, 2), (0, 1))
        )
        excess = np.maximum(by_patch - overall, 0) + np.maximum(by_channel - overall, 0)
        local = overall + np.minimum(excess, np.log(_WIDEST_RANGE))
        # The mean of an exponential distribution is exp(Euler's constant) times its geometric mean.
        return usable & (logarithm < local + np.euler_gamma + np.log(_OUTLIER))

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.kept))

    @cached_property
    def level(self) -> float:
        """The estimate of k."""
        return float(np.sum(self.power * self.kept)) / max(1, self.count)

    @property
    def error(self) -> float:
        """The relative standard error of `level`, allowing for differences that share a sample."""
        return (1.5 / max(1, self.count)) ** 0.5


@dataclass(frozen=True)
class Estimate:
    series: Series  # the one with the least sky in it
    method: str
    correlations: tuple[float, ...]  # of the noise in channels 1, 2, ... apart

    def correlation_factor(self, channels: np.ndarray) -> np.ndarray:
        """The variance of the mean of so many adjacent channels, over what it would be if they were independent."""
        factor = np.ones(np.shape(channels))
        for lag, correlation in enumerate(self.correlations, 1):
            factor += 2 * correlation * np.maximum(0, 1 - lag / np.maximum(channels, 1))
        return factor


def estimate_noise(own: Series, other: Series | None, follows: np.ndarray) -> Estimate | None:
    """For one Stokes parameter, `own`. `other` comes from the same two hands with the other sign, so has equal noise.

    `follows`, (patch, row - 1, 1), marks the pairs of rows that are neighbours in time.
    """
    floor = _ROUNDING * own.level

    def is_sound(series: Series) -> bool:
        return series.values.size > 0 and series.count >= _FEWEST and series.level > floor

    def is_better(series: Series, best: Series) -> bool:
        """Only a significantly lower one is: always to take the lowest would bias the result."""
        return series.level < best.level * (1 - _SIGNIFICANT * np.hypot(series.error, best.error))

    candidates = {"hands": other, "hands and integrations": other.along_time(follows)} if other else {}
    candidates["integrations"] = own.along_time(follows)
    method, best = "", own
    for name, series in candidates.items():
        if is_sound(series) and (not method or is_better(series, best)):
            method, best = name, series

    lagged = [best.along_frequency(lag) for lag in range(1, _INDEPENDENT_LAG + 2)]
    correlations = _correlations(lagged) if all(map(is_sound, lagged)) else ()
    # Closer channels may share their noise, so they serve only if nothing else does.
    for series in [lagged[_INDEPENDENT_LAG - 1]] if method else lagged[_INDEPENDENT_LAG - 1 :: -1]:
        if is_sound(series) and (not method or is_better(series, best)):
            return Estimate(series, f"{method}, channels" if method else "channels", correlations)
    return Estimate(best, method, correlations) if method else None


def _correlations(lagged: list[Series]) -> tuple[float, ...]:
    """From differences between channels 1, 2, ... apart, whose level is k (1 - correlation): a structure function.

    Correlated noise makes it rise and then level off. If it goes on rising, the cause is the sky.
    """
    *near, independent, further = lagged
    tolerance = max(_LEAST_CORRELATION, _SIGNIFICANT * float(np.hypot(independent.error, further.error)))
    plateau = (independent.level + further.level) / 2
    rise, last_step = 1 - near[0].level / plateau, (further.level - independent.level) / plateau
    if rise < tolerance or last_step > min(tolerance, rise / 3):
        return ()
    return tuple(max(0.0, 1 - series.level / plateau) for series in near)

"""Finds samples that are legal but cannot be meant: exact zeros, outlying amplitudes and outlying weights.

The conversion leaves the largest values of each row, and a few probes of each baseline give what is typical. Only rows
whose largest values are suspect are searched, so sound data cost next to nothing.

The sky cannot be much brighter on a baseline than on shorter ones. So a baseline's reference amplitude is the median
over itself and the next shorter baselines, which one bad baseline does not move. An antenna that is too bright on
nearly all its baselines is left out of the references.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.options.data import DataOptions

AMPLITUDE_FACTOR = 30  # over the reference; noise never passes 6 times its median, and a sky's beating seldom 10
WEIGHT_FACTOR = 1000  # over the block's typical weight; the dishes of a mixed array differ by some hundreds
_OVER_BRIGHTEST = 3  # an outlier also exceeds the brightest reference by this, which no sky does
_NEIGHBOURS = 9  # baselines in a reference
_SHORTEST, _SHORTEST_LATITUDE = 2, 10  # so many baselines have too few shorter ones, and may see this much more flux
_PROBES = 15  # samples of each baseline
_MOST_PROBED = 4096  # baselines
_SEARCH_SAMPLES = 1 << 18  # at a time, to bound the memory

Test = Callable[[np.ndarray], np.ndarray]  # row numbers -> (row, chan) bool


@dataclass(frozen=True)
class Samples:
    """Rows sorted by baseline, with the outputs of `to_stokes` for them."""

    antenna1: np.ndarray  # (row,)
    antenna2: np.ndarray
    time: np.ndarray
    uvw: np.ndarray  # (row, 3)
    values: np.ndarray  # (hand, row, chan), Stokes I first
    weight: np.ndarray  # (row, chan)
    cross_flags: np.ndarray  # (row, chan)
    counts: np.ndarray  # (row, 5)
    peaks: np.ndarray  # (row, 2)

    def rows(self, part: slice) -> "Samples":
        return Samples(
            **{name: array[:, part] if name == "values" else array[part] for name, array in vars(self).items()}
        )

    def has_zero_hand(self, rows: np.ndarray) -> np.ndarray:
        mean, difference = self.values[0, rows], self.values[1, rows] if len(self.values) > 1 else 0
        return ((mean == difference) | (mean == -difference)) & (self.weight[rows] > 0)

    def search(self, suspect: np.ndarray, test: Test) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the suspect rows at a time, with the result of the test."""
        rows, step = np.flatnonzero(suspect), max(1, _SEARCH_SAMPLES // self.weight.shape[1])
        yield from ((part, test(part)) for part in np.split(rows, range(step, len(rows), step)) if len(part))


@dataclass(frozen=True)
class Hits:
    """Where some samples of one window lie."""

    window: int
    baselines: np.ndarray  # (baseline, 2) antennas
    by_baseline: np.ndarray  # (baseline,) samples
    channels: np.ndarray  # indices into the window's
    times: np.ndarray  # the first and the last

    @property
    def count(self) -> int:
        return int(self.by_baseline.sum())


@dataclass(frozen=True)
class Outliers:
    hits: Hits
    least: float
    greatest: float
    total: float


@dataclass(frozen=True)
class Screened:
    """What one block holds."""

    extent: Hits  # all its usable samples
    amplitude: float  # typical; 0 if the probes found only zeros
    weight: float  # typical
    ceiling: float  # no amplitude under this is an outlier
    has_cross_values: bool
    zeros: Hits | None
    at_origin: Hits | None  # u = v = w = 0
    bright: Outliers | None
    heavy: Outliers | None


def apply_limits(samples: Samples, data: DataOptions) -> int:
    """Take away the samples that data.flag_zeros, max_amplitude and max_weight exclude, and count them."""
    tests: list[tuple[np.ndarray, Test]] = []
    if data.flag_zeros:
        tests.append((samples.counts[:, 4] > 0, samples.has_zero_hand))
    if (amplitude := data.max_amplitude) is not None:
        tests.append(
            (samples.peaks[:, 0] > amplitude / np.sqrt(2), lambda rows: abs(samples.values[0, rows]) > amplitude)
        )
    if (weight := data.max_weight) is not None:
        tests.append((samples.peaks[:, 1] > weight, lambda rows: samples.weight[rows] > weight))
    removed = 0
    for suspect, test in tests:
        for rows, found in samples.search(suspect, test):
            place, channel = np.nonzero(found)
            samples.counts[rows, 2] -= found.sum(1)
            samples.counts[rows, 3] -= (found & samples.cross_flags[rows]).sum(1)
            for array in (*samples.values, samples.weight, samples.cross_flags):
                array[rows[place], channel] = 0
            removed += len(place)
    return removed


def screen(samples: Samples, window: int) -> Screened:
    """The block must have a usable sample."""
    starts = np.flatnonzero((np.diff(samples.antenna1, prepend=-1) != 0) | (np.diff(samples.antenna2, prepend=-1) != 0))
    lengths = np.diff(starts, append=len(samples.time))
    uv_distance = np.hypot(*samples.uvw[starts + lengths // 2, :2].T)
    probed = np.argsort(uv_distance)[:: len(starts) // _MOST_PROBED + 1]
    probes = _probes(starts[probed], lengths[probed], samples.weight.shape[1])
    amplitudes, weights = _medians(abs(samples.values[0][probes])), _medians(samples.weight[probes])
    ends = samples.antenna1[starts[probed]], samples.antenna2[starts[probed]]
    known = (amplitudes > 0) & ~_on_bright_antenna(amplitudes, *ends)
    all_channels = np.arange(samples.weight.shape[1])

    def hits(by_row: np.ndarray, channels: np.ndarray) -> Hits:
        by_baseline, times = np.add.reduceat(by_row, starts, dtype=np.int64), samples.time[by_row > 0]
        first = starts[by_baseline > 0]
        pairs = np.column_stack([samples.antenna1[first], samples.antenna2[first]])
        return Hits(window, pairs, by_baseline[by_baseline > 0], channels, np.array([times.min(), times.max()]))

    def find(suspect: np.ndarray, test: Test, sizes: np.ndarray) -> Outliers | None:
        by_row, by_channel, ranges = np.zeros(len(suspect), int), np.zeros(len(all_channels), bool), []
        for rows, found in samples.search(suspect, test):
            if found.any():
                by_row[rows] = found.sum(1)
                by_channel |= found.any(0)
                size = abs(sizes[rows][found])
                ranges.append((size.min(), size.max(), size.sum(dtype=float)))
        if not ranges:
            return None
        least, greatest, total = np.array(ranges, float).T
        return Outliers(hits(by_row, all_channels[by_channel]), least.min(), greatest.max(), total.sum())

    zeros = find(samples.counts[:, 4] > 0, samples.has_zero_hand, samples.weight)
    bright = heavy = None
    amplitude = weight = ceiling = 0.0
    if known.any():
        amplitude, weight = float(np.median(amplitudes[known])), float(np.median(weights[known]))
        references = _running_median(amplitudes[known])
        references = np.minimum(references, max(references[0], amplitude))
        ceiling = _OVER_BRIGHTEST * float(references.max())
        limits = np.maximum(AMPLITUDE_FACTOR * references, ceiling)
        limits[:_SHORTEST] *= _SHORTEST_LATITUDE
        nearest = np.searchsorted(uv_distance[probed][known], uv_distance).clip(0, len(limits) - 1)
        limit = np.repeat(limits[nearest], lengths)

        def is_bright(rows: np.ndarray) -> np.ndarray:
            # A noisy sample whose weight is low to match does no harm.
            trust = np.sqrt(np.minimum(samples.weight[rows] / weight, 1))
            return abs(samples.values[0, rows]) * trust > limit[rows, None]

        bright = find(samples.peaks[:, 0] > limit / np.sqrt(2), is_bright, samples.values[0])
        heaviest = np.float64(WEIGHT_FACTOR * weight)
        heavy = find(samples.peaks[:, 1] > heaviest, lambda rows: samples.weight[rows] > heaviest, samples.weight)
    usable = samples.counts[:, 2]
    at_origin = usable * ((samples.uvw[:, 0] == 0) & (samples.uvw[:, 1] == 0) & (samples.uvw[:, 2] == 0))
    return Screened(
        hits(usable, all_channels),
        amplitude,
        weight,
        ceiling,
        any(plane[probes].any() for plane in samples.values[2:]),
        zeros.hits if zeros else None,
        hits(at_origin, all_channels) if at_origin.any() else None,
        bright,
        heavy,
    )


def _probes(starts: np.ndarray, lengths: np.ndarray, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """(baseline, probe) rows and channels, spread over each baseline's times and, in another order, over the band."""
    steps = (np.arange(_PROBES) + 0.5) / _PROBES
    golden = (np.arange(len(starts) * _PROBES) * (np.sqrt(5) - 1) / 2 % 1).reshape(-1, _PROBES)
    return starts[:, None] + (lengths[:, None] * steps).astype(int), (golden * channels).astype(int)


def _medians(probes: np.ndarray) -> np.ndarray:
    """Of the values that are not zero in each row; 0 if there is none."""
    middle = probes.shape[1] - 1 - np.count_nonzero(probes, axis=1) // 2
    return np.sort(probes, axis=1)[np.arange(len(probes)), middle].astype(float)


def _on_bright_antenna(amplitudes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(baseline,): whether one of its antennas is far too bright on three in four of its baselines, as no sky is."""
    if not amplitudes.any():
        return np.zeros(len(amplitudes), bool)
    is_high = amplitudes > AMPLITUDE_FACTOR * np.median(amplitudes[amplitudes > 0])
    antennas = np.concatenate([first, second])
    high, measured = (np.bincount(antennas, np.tile(counted, 2)) for counted in (is_high, amplitudes > 0))
    # A block may hold only an antenna's short baselines, which prove nothing.
    bright = (high >= 0.75 * measured) & (measured >= max(3, measured.max() / 2))
    return bright[first] | bright[second]


def _running_median(values: np.ndarray) -> np.ndarray:
    """Over each value and those before it. The first few, which have too few before them, share one median."""
    first = np.median(values[: 2 * _SHORTEST + 1])
    padded = np.concatenate([np.full(_NEIGHBOURS - 1, first), values])
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS), axis=1)

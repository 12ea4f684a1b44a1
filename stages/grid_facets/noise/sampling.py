"""A seeded sample of one spectral window, in patches of neighbouring rows and channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.gridding.data.dataset import BlockKey, WeightedDataset
from facetflow.stages.core.maths.matrices import power
from facetflow.stages.core.products.jones import JonesFactor
from facetflow.stages.core.products.visibilities import PROBE_CHANNELS

PATCH_CHANNELS = PROBE_CHANNELS
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_DIRECTIONS = 3  # of each Jones factor, over which its power is averaged
_LONGEST_STEP = 3  # times the usual step in time; a longer one is a gap between scans


@dataclass(frozen=True)
class Patches:
    """Arrays are (patch, row, chan) unless stated. Both weights are 0 where a sample is not imaged."""

    stands_for: float  # the window has so many patches for each one drawn
    band: np.ndarray  # (patch, 1, chan)
    natural: np.ndarray  # the data's own weights
    imaging: np.ndarray
    gain_power: np.ndarray  # (patch, 1, 1): about |M|^2; 0 where there is no solution
    follows: np.ndarray  # (patch, row - 1, 1) bool: the next row is the next integration of the same baseline
    values: dict[str, np.ndarray]  # by Stokes letter


def draw_patches(data: WeightedDataset, keys: Sequence[BlockKey], rows: int, count: int, stokes: str = "") -> Patches:
    """`count` patches of so many rows, or all there are, from blocks of one window."""
    frequencies, bands = data.data.frequencies_of(keys[0]), data.channel_bands(keys[0])
    width = min(PATCH_CHANNELS, len(frequencies))
    across = -(-len(frequencies) // width)
    block_rows = np.array([len(data.rows_with(key, stokes)) for key in keys])
    starts = np.cumsum([0, *-(-block_rows // rows)])
    drawn, columns = _spread_out(count, starts[-1], across, np.random.default_rng(keys[0]))

    parts = []
    for key, length, start, end in zip(keys, block_rows, starts, starts[1:]):
        own = slice(*np.searchsorted(drawn, [start, end]))
        down, along = drawn[own] - start, columns[own]
        if not len(down):
            continue
        row = (rows * down[:, None] + np.arange(rows))[:, :, None]
        channel = (width * along[:, None] + np.arange(width))[:, None, :]
        exists = (row < length) & (channel < len(frequencies))
        row, channel = np.minimum(row, length - 1), np.minimum(channel, len(frequencies) - 1)
        part = data.samples(key, data.rows_with(key, stokes)[row], channel, stokes)
        part["imaging"] = part["imaging"] * exists
        parts.append(part | {"channel": channel})
    every = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    time, antennas = every["time"], [every["antenna1"], every["antenna2"]]
    step = np.diff(time, axis=1)
    follows = (step > 0) & (np.diff(antennas, axis=2) == 0).all(axis=0)
    if follows.any():
        follows &= step <= _LONGEST_STEP * np.median(step[follows])
    gain_power = np.ones((len(drawn), 1, 1))
    for factor in data.data.jones[keys[0][0]].factors:
        middle = frequencies[every["channel"][:, :, [width // 2]]]
        gain_power *= _factor_power(factor, time[:, :1], middle, [antenna[:, :1] for antenna in antennas])
    imaging = every["imaging"].astype(float) * (gain_power > 0)
    natural = every["natural"].astype(float) * (imaging > 0)
    values = {letter: every[letter] for letter in stokes}
    stands_for = starts[-1] * across / len(drawn) * sum(map(data.data.row_count, keys)) / block_rows.sum()
    return Patches(stands_for, bands[every["channel"]], natural, imaging, gain_power, follows, values)


def _spread_out(count: int, down: int, across: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Ascending rows, and columns, of `count` cells of a table, or of all.

    They lie on a randomly shifted Fibonacci lattice, so that each baseline and each band gets its share of them.
    """
    if count >= down * across:
        return np.divmod(np.arange(down * across), across)
    steps = np.arange(count) + rng.random()
    return (steps * (down / count)).astype(int), (steps * _GOLDEN_RATIO % 1 * across).astype(int)


def _factor_power(
    factor: JonesFactor, time: np.ndarray, frequency: np.ndarray, antennas: list[np.ndarray]
) -> np.ndarray:
    """The product of the two antennas' powers, as a mean over a few of the facets' directions."""
    used = np.unique(factor.direction_index)
    directions = used[np.unique(np.linspace(0, len(used) - 1, _DIRECTIONS).astype(int))].reshape(-1, 1, 1, 1)
    slot, cell = (
        np.searchsorted(factor.time_edges, time, "right"),
        np.searchsorted(factor.frequency_edges, frequency, "right"),
    )
    first, second = (factor.values[directions, slot, cell, factor.antenna_index[antenna]] for antenna in antennas)
    if factor.law != "matrix":  # these only turn phases
        return np.isfinite(first + second).all(axis=-1).mean(axis=0)
    return np.nan_to_num(power(first).astype(float) * power(second), posinf=0).mean(axis=0)

"""Averaging without loss: the few nodes from which a stretch of time or frequency can be interpolated.

Seen from a tile's centre, every source in the tile is a fringe exp(i k x) with |k| under some bound. On n Chebyshev
nodes, the weights that are best for all such fringes reach about twice as far as Lagrange's.
"""

import functools
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT

MAX_NODES = 16
MAX_CHANNELS = 128
ERROR_SHARE = 0.25  # of the accuracy, as the worst case along each of the two axes
_TABLE_STEPS = 1024


def _positions(count: int) -> np.ndarray:
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _fringes(count: int, half_phase: float, positions: np.ndarray) -> np.ndarray:
    phases = np.outer(half_phase * np.cos(np.linspace(0, np.pi / 2, count + 4)), positions)
    return np.vstack([np.cos(phases), np.sin(phases)])


def _weights(count: int, half_phase: float, positions: np.ndarray) -> np.ndarray:
    """(position, node) for positions in [-1, 1]."""
    known, wanted = (_fringes(count, half_phase, at) for at in (_positions(count), positions))
    return np.linalg.lstsq(known, wanted, rcond=None)[0].T


def _reach(count: int, tolerance: float) -> float:
    """The largest half phase that `count` nodes interpolate within `tolerance`."""
    trial = np.linspace(0, 1, 4 * count + 1)
    half_phase = 4 * (tolerance * math.factorial(count) / 4) ** (1 / count)  # exact for small phases
    for _ in range(20):
        misfit = _fringes(count, half_phase, _positions(count)) @ _weights(count, half_phase, trial).T
        excess = np.hypot(*np.split(misfit - _fringes(count, half_phase, trial), 2)).max() / tolerance
        if 0.85 < excess <= 1:
            return half_phase
        half_phase *= (0.93 / excess) ** (1 / count)
    raise ArithmeticError(f"no reach found for {count} nodes at {tolerance}")


@dataclass(frozen=True, eq=False)
class Rule:
    """Everything is indexed by the number of nodes; entry 0 is unused."""

    accuracy: float
    reach: np.ndarray  # (nodes,) half phase in radians
    positions: np.ndarray  # (nodes, node) in [0, 1]
    table: np.ndarray  # (nodes, step, node) float32 weights at evenly spaced positions

    @property
    def acceptance(self) -> float:
        """The error that a span may show when tried; curvature and rounding get a little room."""
        return 1.4 * ERROR_SHARE * self.accuracy


@functools.cache
def interpolation_rule(accuracy: float) -> Rule:
    reach, positions = np.zeros(MAX_NODES + 1), np.zeros((MAX_NODES + 1, MAX_NODES))
    table = np.zeros((MAX_NODES + 1, _TABLE_STEPS + 1, MAX_NODES), np.float32)
    for count in range(1, MAX_NODES + 1):
        reach[count] = _reach(count, ERROR_SHARE * accuracy)
        positions[count, :count] = (1 + _positions(count)) / 2
        table[count, :, :count] = _weights(count, reach[count], np.linspace(-1, 1, _TABLE_STEPS + 1))
    return Rule(accuracy, reach, positions, table)


@dataclass(frozen=True, eq=False)
class Channels:
    """The ways to reduce a chunk's channels to nodes, cheapest first. The last keeps the channels as they are.

    A wavenumber is frequency / c. A layout cuts the channels into equal pieces with equally many nodes.
    """

    wavenumbers: np.ndarray  # (chan,)
    layouts: np.ndarray  # (layout, 3) int32: first node, nodes, pieces
    reach: np.ndarray  # (layout,) the largest b . ds that it can take, in metres
    weights: np.ndarray  # (layout, chan + 3, node of the channel's piece) float32
    folded_weights: np.ndarray  # their even and odd parts, side by side; no layouts unless every piece is symmetric
    node_wavenumbers: np.ndarray  # the nodes of all layouts in turn
    node_widths: np.ndarray
    spacing: float
    tolerable_delay: float  # metres, up to which the channels count as evenly spaced

    @property
    def node_frequencies(self) -> np.ndarray:
        return self.node_wavenumbers * SPEED_OF_LIGHT

    def evenly_spaced(self, delay: float) -> bool:
        return len(self.wavenumbers) > 2 and delay <= self.tolerable_delay


def channel_layouts(frequencies: np.ndarray, widths: np.ndarray, rule: Rule, spectral_bandwidth: float = 0) -> Channels:
    """`spectral_bandwidth` is how fast the model's spectra vary, in radians per unit of log frequency."""
    return _channel_layouts(frequencies.tobytes(), widths.tobytes(), rule, spectral_bandwidth)


@functools.lru_cache(maxsize=64)
def _channel_layouts(frequency_bytes: bytes, width_bytes: bytes, rule: Rule, spectral_bandwidth: float) -> Channels:
    wavenumbers, widths = (np.frombuffer(values) / SPEED_OF_LIGHT for values in (frequency_bytes, width_bytes))
    count = len(wavenumbers)
    chosen = _useful_layouts(wavenumbers, rule, spectral_bandwidth)
    weights = np.zeros((len(chosen) + 1, count + 3, MAX_NODES), np.float32)
    folded, nodes = np.zeros_like(weights), []
    for layout, (_, pieces, per_piece) in enumerate(chosen):
        edges = count * np.arange(pieces + 1) // pieces
        low, span = wavenumbers[edges[:-1]], wavenumbers[edges[1:] - 1] - wavenumbers[edges[:-1]]
        within = (wavenumbers - np.repeat(low, np.diff(edges))) / np.repeat(span, np.diff(edges))
        weights[layout, :count, :per_piece] = _weights(per_piece, rule.reach[per_piece], 2 * within - 1)
        for first, end in pairwise(edges):
            folded[layout, first:end] = _fold(weights[layout, first:end, :per_piece])
        nodes.append((low[:, None] + span[:, None] * rule.positions[per_piece, :per_piece]).ravel())
    sizes = np.array([*map(len, nodes), count])
    spacing = (wavenumbers[-1] - wavenumbers[0]) / max(1, count - 1)
    unevenness = np.abs(wavenumbers - wavenumbers[0] - spacing * np.arange(count)).max()
    return Channels(
        wavenumbers=wavenumbers,
        layouts=np.column_stack([np.cumsum(sizes) - sizes, sizes, [*(way[1] for way in chosen), 1]]).astype(np.int32),
        reach=np.array([*(way[0] for way in chosen), np.inf]),
        weights=weights,
        folded_weights=folded if unevenness <= 1e-4 * rule.accuracy * spacing else folded[:0],
        node_wavenumbers=np.concatenate([*nodes, wavenumbers]),
        node_widths=np.concatenate([np.full(sizes[:-1].sum(), widths.mean()), widths]),
        spacing=spacing,
        tolerable_delay=0.03 * rule.accuracy / (2 * np.pi * max(unevenness, 1e-30)),
    )


def _fold(weights: np.ndarray) -> np.ndarray:
    """What the sum of a channel and its mirror image adds to a node and its mirror image; then their difference."""
    channels, nodes = weights.shape
    folded = np.zeros((channels, MAX_NODES))
    folded[:, : (nodes + 1) // 2] = (weights + weights[:, ::-1])[:, : (nodes + 1) // 2] / 2
    folded[:, MAX_NODES // 2 : MAX_NODES // 2 + nodes // 2] = (weights - weights[:, ::-1])[:, : nodes // 2] / 2
    folded[channels // 2] /= 1 + channels % 2  # a middle channel is its own mirror image
    return folded


def _useful_layouts(wavenumbers: np.ndarray, rule: Rule, spectral_bandwidth: float) -> list[tuple[float, int, int]]:
    """(reach, pieces, nodes in each), such that each reaches farther than all those with fewer nodes."""
    count = len(wavenumbers)
    ways: list[tuple[int, float, int, int]] = []
    for pieces in range(1, count // 2 + 1 if np.isfinite(spectral_bandwidth) else 0):
        edges = count * np.arange(pieces + 1) // pieces
        low, high = wavenumbers[edges[:-1]], wavenumbers[edges[1:] - 1]
        if pieces > 1 + count // (MAX_NODES // 2) or (high <= low).any():
            break
        spare = rule.reach[:, None] - spectral_bandwidth * (high - low) / (2 * low)
        reach = (spare / (np.pi * (high - low))).min(axis=1)
        ways += [(pieces * n, -reach[n], pieces, n) for n in range(1, MAX_NODES + 1) if pieces * n < count]
    useful: list[tuple[float, int, int]] = []
    for _, negative_reach, pieces, per_piece in sorted(ways):
        if -negative_reach > (useful[-1][0] if useful else 0):
            useful.append((-negative_reach, pieces, per_piece))
    return useful

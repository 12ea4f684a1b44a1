"""Averaging without loss: the few nodes from which a stretch of time or frequency can be interpolated.

This takes the place of baseline-dependent averaging (Tasse et al. 2018, Sect. 5.2). Seen from a tile's centre, every
source in the tile is a fringe exp(i k x), for x in [-1, 1], with |k| under some half phase K. At n Chebyshev nodes x_j,
the weights a_j(x) minimise the sum over such k of |exp(i k x) - sum of a_j(x) exp(i k x_j)|^2. This band-limited
interpolation takes about twice the K that Lagrange's does.

A delay is b . ds, for a baseline b in metres and a source's offset ds from the tile's centre.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from facetflow.ext.gridder_baseline import MAX_NODES
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT

Spectra = Callable[[np.ndarray], np.ndarray]  # frequencies -> (term, freq)
ERROR_SHARE = 0.25  # of the accuracy, as the worst case along each of the two axes
_TRIAL_ROOM = 1.4  # for curvature and rounding, when a span is tried
_UNEVEN_SHARE = 0.03  # of the accuracy, as the phase error of taking channels to be evenly spaced
_SYMMETRIC = 1e-4  # times the accuracy and the spacing: channels this even have symmetric weights
_TABLE_STEPS = 1024
_TRIAL_DELAYS = np.linspace(0, 1, 25)  # as shares of the largest that a layout could take with a flat spectrum


def _positions(count: int) -> np.ndarray:
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _fringes(count: int, half_phase: float, positions: np.ndarray) -> np.ndarray:
    phases = np.outer(half_phase * np.cos(np.linspace(0, np.pi / 2, count + 4)), positions)
    return np.vstack([np.cos(phases), np.sin(phases)])


def _weights(count: int, half_phase: float, positions: np.ndarray) -> np.ndarray:
    """(position, node) for positions in [-1, 1]."""
    known, wanted = (_fringes(count, half_phase, at) for at in (_positions(count), positions))
    return np.linalg.lstsq(known, wanted, rcond=None)[0].T


def _largest_half_phase(count: int, tolerance: float) -> float:
    """The largest half phase that `count` nodes interpolate within `tolerance`."""
    trial = np.linspace(0, 1, 4 * count + 1)
    half_phase = 4 * (tolerance * math.factorial(count) / 4) ** (1 / count)  # exact for small phases
    for _ in range(20):
        misfit = _fringes(count, half_phase, _positions(count)) @ _weights(count, half_phase, trial).T
        excess = np.hypot(*np.split(misfit - _fringes(count, half_phase, trial), 2)).max() / tolerance
        if 0.85 < excess <= 1:
            return half_phase
        half_phase *= (0.93 / excess) ** (1 / count)
    raise ArithmeticError(f"no half phase found for {count} nodes at {tolerance}")


@dataclass(frozen=True, eq=False)
class Rule:
    """Everything is indexed by the number of nodes; entry 0 is unused."""

    accuracy: float
    half_phases: np.ndarray  # (nodes,) half the largest turn of a fringe along a span, radians
    positions: np.ndarray  # (nodes, node) in [0, 1]
    table: np.ndarray  # (nodes, step, node) float32 weights at evenly spaced positions

    @property
    def acceptance(self) -> float:
        """The error that a span may show when tried."""
        return _TRIAL_ROOM * ERROR_SHARE * self.accuracy


@functools.cache
def interpolation_rule(accuracy: float) -> Rule:
    half_phases, positions = np.zeros(MAX_NODES + 1), np.zeros((MAX_NODES + 1, MAX_NODES))
    table = np.zeros((MAX_NODES + 1, _TABLE_STEPS + 1, MAX_NODES), np.float32)
    for count in range(1, MAX_NODES + 1):
        half_phases[count] = _largest_half_phase(count, ERROR_SHARE * accuracy)
        positions[count, :count] = (1 + _positions(count)) / 2
        table[count, :, :count] = _weights(count, half_phases[count], np.linspace(-1, 1, _TABLE_STEPS + 1))
    return Rule(accuracy, half_phases, positions, table)


@dataclass(frozen=True, eq=False)
class Channels:
    """The ways to reduce a chunk's channels to nodes, cheapest first. The last keeps the channels as they are.

    A wavenumber is frequency / c. A layout cuts the channels into equal pieces with equally many nodes.
    """

    wavenumbers: np.ndarray  # (chan,)
    layouts: np.ndarray  # (layout, 3) int32: first node, nodes, pieces
    largest_delays: np.ndarray  # (layout,) the largest b . ds that it can take, in metres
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


def channel_layouts(
    frequencies: np.ndarray, widths: np.ndarray, rule: Rule, smooth: bool = True, spectra: Spectra | None = None
) -> Channels:
    """For fringes times the `spectra` of a model, if any. Unless `smooth`, the channels stay as they are."""
    return _channel_layouts(frequencies.tobytes(), widths.tobytes(), rule, smooth, spectra)


@functools.lru_cache(maxsize=64)
def _channel_layouts(
    frequencies: bytes, channel_widths: bytes, rule: Rule, smooth: bool, spectra: Spectra | None
) -> Channels:
    wavenumbers, widths = (np.frombuffer(values) / SPEED_OF_LIGHT for values in (frequencies, channel_widths))
    count = len(wavenumbers)
    chosen = _useful_layouts(wavenumbers, rule, spectra) if smooth else []
    weights = np.zeros((len(chosen) + 1, count + 3, MAX_NODES), np.float32)
    folded = np.zeros_like(weights)
    for index, layout in enumerate(chosen):
        weights[index, :count, : layout.nodes.shape[1]] = layout.weights
        for first, end in pairwise(layout.edges):
            folded[index, first:end] = _fold(layout.weights[first:end])
    nodes = [layout.nodes.ravel() for layout in chosen]
    sizes = np.array([*map(len, nodes), count])
    spacing = (wavenumbers[-1] - wavenumbers[0]) / max(1, count - 1)
    unevenness = np.abs(wavenumbers - wavenumbers[0] - spacing * np.arange(count)).max()
    return Channels(
        wavenumbers=wavenumbers,
        layouts=np.column_stack([np.cumsum(sizes) - sizes, sizes, [*(len(way.nodes) for way in chosen), 1]]).astype(
            np.int32
        ),
        largest_delays=np.array([*(way.largest_delay for way in chosen), np.inf]),
        weights=weights,
        folded_weights=folded if unevenness <= _SYMMETRIC * rule.accuracy * spacing else folded[:0],
        node_wavenumbers=np.concatenate([*nodes, wavenumbers]),
        node_widths=np.concatenate([np.full(sizes[:-1].sum(), widths.mean()), widths]),
        spacing=spacing,
        tolerable_delay=_UNEVEN_SHARE * rule.accuracy / (2 * np.pi * max(unevenness, 1e-30)),
    )


def _fold(weights: np.ndarray) -> np.ndarray:
    """What the sum of a channel and its mirror image adds to a node and its mirror image; then their difference."""
    channels, nodes = weights.shape
    folded = np.zeros((channels, MAX_NODES))
    folded[:, : (nodes + 1) // 2] = (weights + weights[:, ::-1])[:, : (nodes + 1) // 2] / 2
    folded[:, MAX_NODES // 2 : MAX_NODES // 2 + nodes // 2] = (weights - weights[:, ::-1])[:, : nodes // 2] / 2
    folded[channels // 2] /= 1 + channels % 2  # a middle channel is its own mirror image
    return folded


@dataclass(frozen=True)
class _Layout:
    edges: np.ndarray  # (piece + 1,) the first channel of each piece
    nodes: np.ndarray  # (piece, node) wavenumbers
    weights: np.ndarray  # (chan, node of its piece)
    largest_delay: float  # metres

    @classmethod
    def of(cls, wavenumbers: np.ndarray, rule: Rule, edges: np.ndarray, count: int, delay: float) -> "_Layout":
        low, span = wavenumbers[edges[:-1]], wavenumbers[edges[1:] - 1] - wavenumbers[edges[:-1]]
        within = (wavenumbers - np.repeat(low, np.diff(edges))) / np.repeat(span, np.diff(edges))
        nodes = low[:, None] + span[:, None] * rule.positions[count, :count]
        return cls(edges, nodes, _weights(count, rule.half_phases[count], 2 * within - 1), delay)

    def tried_on(self, wavenumbers: np.ndarray, spectra: Spectra, tolerance: float) -> "_Layout":
        """Limited to the delays at which fringes times `spectra` come out right, in the rms over the channels.

        No simple bound will do: a fitted spectrum may swing much faster at the ends of the band than in its middle.
        """
        delays = self.largest_delay * _TRIAL_DELAYS
        piece = np.repeat(np.arange(len(self.nodes)), np.diff(self.edges))
        wanted = spectra(wavenumbers * SPEED_OF_LIGHT).T
        known = spectra(self.nodes.ravel() * SPEED_OF_LIGHT).T.reshape(*self.nodes.shape, -1)[piece]
        fringes = np.exp(2j * np.pi * delays[:, None] * (self.nodes[piece] - wavenumbers[:, None])[:, None])
        errors = np.linalg.norm(fringes * self.weights[:, None] @ known - wanted[:, None], axis=(0, 2))
        passed = np.logical_and.accumulate(errors <= tolerance * np.linalg.norm(wanted))
        return replace(self, largest_delay=float(delays[passed].max(initial=0)))


def _useful_layouts(wavenumbers: np.ndarray, rule: Rule, spectra: Spectra | None) -> list[_Layout]:
    """Fewest nodes first, such that each takes a larger delay than all those before it."""
    count = len(wavenumbers)
    ways: list[tuple[int, float, int, int]] = []
    for pieces in range(1, min(count // 2, 1 + count // (MAX_NODES // 2)) + 1):
        edges = count * np.arange(pieces + 1) // pieces
        spans = wavenumbers[edges[1:] - 1] - wavenumbers[edges[:-1]]
        if (spans <= 0).any():
            break
        delays = rule.half_phases / (np.pi * spans.max())
        ways += [(pieces * n, -delays[n], pieces, n) for n in range(1, MAX_NODES + 1) if pieces * n < count]
    useful: list[_Layout] = []
    flat = limited = 0.0  # the largest delay so far, with a flat spectrum and with the model's
    for _, negative_delay, pieces, per_piece in sorted(ways):
        if -negative_delay > flat:
            flat = -negative_delay
            layout = _Layout.of(wavenumbers, rule, count * np.arange(pieces + 1) // pieces, per_piece, flat)
            layout = layout.tried_on(wavenumbers, spectra, ERROR_SHARE * rule.accuracy) if spectra else layout
            if layout.largest_delay > limited:
                useful.append(layout)
                limited = layout.largest_delay
    return useful

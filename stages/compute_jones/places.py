"""Where among a term's values something was found, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.compute_jones.term import Term
from facetflow.stages.core.formats.solutions.spans import frequency_span, some_of, time_span
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation

_MOST_NAMED = 4


@dataclass(frozen=True)
class Labels:
    """What the places on a term's four axes stand for."""

    directions: Sequence[str]
    times: np.ndarray  # of the data, with the cell of each
    time_cells: np.ndarray
    channels: np.ndarray  # likewise
    channel_cells: np.ndarray
    antennas: Sequence[str]

    @classmethod
    def of(cls, term: Term, observation: Observation, direction_of_facet: Sequence[str]) -> "Labels":
        grid, times, channels = term.grid, observation.times, channel_frequencies(observation)
        directions = dict(zip(grid.direction_index.tolist(), direction_of_facet))
        antennas = {int(grid.antenna_index[row]): observation.antenna_names[row] for row in observation.antennas_used}
        return cls(
            [directions[place] for place in sorted(directions)],
            times,
            np.searchsorted(grid.time_edges, times, "right"),
            channels,
            np.searchsorted(grid.frequency_edges, channels, "right"),
            [antennas[place] for place in sorted(antennas)],
        )


class Tally:
    """Counts marked values along each axis. It is shown the term's time cells in order, each once."""

    def __init__(self, term: Term) -> None:
        self._counts = [np.zeros(length, np.int64) for length in term.grid.shape]
        self._next_time, self._total = 0, term.size // term.entries

    def add(self, marked: np.ndarray) -> None:
        """`marked` is (direction, time, freq, antenna) bool."""
        times = slice(self._next_time, self._next_time + marked.shape[1])
        self._next_time = times.stop
        if marked.any():
            for axis, counts in enumerate(self._counts):
                counts[times if axis == 1 else ...] += marked.sum(tuple({0, 1, 2, 3} - {axis}))

    @property
    def share(self) -> float:
        return float(self._counts[0].sum() / self._total)

    def place(self, labels: Labels) -> str:
        """Such as `antenna CS002; direction P3; 143 MHz`. An axis is named only if it narrows the place down."""
        directions, times, channels, antennas = self._counts
        parts = [_worst("antenna", antennas, labels.antennas), _worst("direction", directions, labels.directions)]
        if not (times[0] and times[-1]):
            parts.append(time_span(labels.times[times[labels.time_cells] > 0]))
        if not (channels[0] and channels[-1]):
            parts.append(frequency_span(labels.channels[channels[labels.channel_cells] > 0]))
        return "; ".join(filter(None, parts)) or "throughout"


def _worst(noun: str, counts: np.ndarray, names: Sequence[str]) -> str:
    """Those with any, or if all have some, those with over twice their part."""
    chosen = np.flatnonzero(counts > (2 * counts.mean() if counts.all() else 0))
    if not chosen.size:
        return ""
    listed = some_of([names[place] for place in chosen[np.argsort(-counts[chosen], kind="stable")]], _MOST_NAMED)
    return f"{'mostly ' if counts.all() else ''}{noun}{'s' if chosen.size > 1 else ''} {listed}"

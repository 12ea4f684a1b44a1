"""A beam model sampled at the facets' centres, and its mean over the image.

Each facet takes the beam E(s, t, nu) at its centre s, held constant in cells of time and frequency. The mean over time
and baselines of |E_p E_q^H|^2 / 2, on a coarse grid of pixels, gives the smooth beam (Tasse et al. 2018, Sect. 3.7).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.compute_jones.parallel import fill_in_parts
from facetflow.stages.compute_jones.screening import BeamScreen
from facetflow.stages.compute_jones.simplify import simplest
from facetflow.stages.compute_jones.term import Grid, Term
from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.beams.response import effective_response, mean_power, width_at
from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import BeamPower
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.runtime import log

_NEGLIGIBLE = 1e-5  # of the peak; what interpolation leaves of a symmetric pattern's turning
_FEW_VALUES = 100_000  # up to so many, the beam is taken at every sample
_BYTES_PER_VALUE = 32  # with the temporaries of its making
_MEAN_SIDE = 9, 257  # the fewest and most nodes a side; the most bounds the cost for a field of many beam widths
_MOSAIC_VALUES = 1 << 23  # the most nodes of a mosaic's mean, over all frequencies
_MEAN_FREQUENCIES = 48  # at most; an octave takes 36 at the usual step


@dataclass(frozen=True)
class Cells:
    means: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, steps: np.ndarray) -> "Cells":
        """Runs of ascending `values`, within each of which the `steps` between them add up to less than 1."""
        travelled = np.append(0, np.cumsum(np.minimum(steps, 1)))
        starts = [0]
        while (start := int(np.searchsorted(travelled, travelled[starts[-1]] + 1 - 1e-6))) < len(values):
            starts.append(start)
        first = np.array(starts)
        means = values[0] + np.add.reduceat(values - values[0], first) / np.diff(first, append=len(values))
        return cls(means, (values[first[1:] - 1] + values[first[1:]]) / 2)


class _Values:
    """A term is read a few time cells at once. Enough more are made with them to give every thread work."""

    def __init__(
        self,
        beam: Beam,
        centres: np.ndarray,
        times: np.ndarray,
        frequencies: np.ndarray,
        shape: tuple[int, ...],
        memory: int,
        threads: int,
    ) -> None:
        self._beam, self._centres, self._times, self._frequencies = beam, centres, times, frequencies
        self._shape, self._threads, self._progress = shape, threads, log.Progress()
        self._most_times = memory * len(times) // (_BYTES_PER_VALUE * math.prod(shape))
        self._cells, self._held = range(0), np.zeros(0)

    def read(self, cells: slice) -> np.ndarray:
        if cells.start not in self._cells or cells.stop > self._cells.stop:
            self._progress(cells.start / len(self._times))
            count = cells.stop - cells.start
            stop = cells.start + count * max(1, min(self._threads, self._most_times // count))
            self._cells = range(cells.start, min(stop, len(self._times)))
            self._held = self._made(self._times[cells.start : stop])
        return self._held[:, cells.start - self._cells.start : cells.stop - self._cells.start]

    def _made(self, times: np.ndarray) -> np.ndarray:
        centres, shape = self._centres, (self._shape[0], len(times), *self._shape[2:])
        patterns, by_time = np.arange(shape[3]), len(times) > len(centres)

        def fill(array: np.ndarray, part: slice) -> None:
            some, slots = (slice(None), part) if by_time else (part, slice(None))
            array[some, slots] = effective_response(
                self._beam, centres[some], times[slots], self._frequencies, patterns
            )

        return fill_in_parts(self._beam, shape, np.complex64, fill, max(shape[:2]), math.prod(shape[:4]), self._threads)


def beam_terms(beam: Beam, facets: Facets, memory: int, threads: int = 1) -> tuple[Term | None, BeamPower]:
    """For a run with one beam. There is no term if the beam is applied to the image alone."""
    off_image = np.array([box.empty for box in facets.boxes])
    chosen = off_image if facets.beam_on_image else np.ones(len(facets), bool)
    beam.warn_of_sources(_vectors(facets.centres[off_image], facets))
    term, steady = facet_term(beam, facets, chosen, 1, memory, threads) if chosen.any() else (None, True)
    return term, mean_beam(beam, beam, facets, mean_nodes(beam, facets), chosen, 1, steady, threads)


def facet_term(
    beam: Beam, facets: Facets, chosen: np.ndarray, elsewhere: float, memory: int, threads: int
) -> tuple[Term, bool]:
    """The beam in the `chosen` facets and `elsewhere` in the rest; and whether its mean needs only one time."""
    options, observation = beam.options, beam.observation
    centres = _vectors(facets.centres[chosen], facets)
    beam.warn_of_limits(centres)
    channels, patterns = channel_frequencies(observation), np.arange(beam.patterns.max() + 1)
    time_steps = beam.time_steps(observation.times)
    frequency_steps = beam.frequency_steps(channels)
    if len(centres) * len(observation.times) * len(channels) * len(patterns) <= _FEW_VALUES:
        time_steps = time_steps if options.time_step or options.angle_step else np.ones_like(time_steps)
        frequency_steps = np.ones_like(frequency_steps)
    if options.frequency_step:
        frequency_steps = np.diff(channels) / options.frequency_step
    times, frequencies = Cells.of(observation.times, time_steps), Cells.of(channels, frequency_steps)
    entries = effective_response(beam, centres[:1], times.means[:1], channels[:1], patterns[:1]).shape[-1]
    grid = Grid(np.arange(len(centres)), times.edges, frequencies.edges, beam.patterns)
    values = _Values(beam, centres, times.means, frequencies.means, (*grid.shape, entries), memory, threads)
    term = Term(f"{options.model} beam", "matrix", grid, entries, values.read)
    screen = BeamScreen(term, observation, [facets.names[facet] for facet in np.flatnonzero(chosen)])
    term = simplest(term, memory, _NEGLIGIBLE, [screen.watch])
    screen.report()
    # One facet at the centre of a pattern does not see it turn, though the pixels round it do.
    steady = not np.any(time_steps) or (term.shape[1] == 1 < len(times.means) and len(centres) > 8)
    return _in_all_facets(term, chosen, elsewhere), steady and options.normalize != "centre"


def _in_all_facets(term: Term, chosen: np.ndarray, elsewhere: float) -> Term:
    if chosen.all():
        return term
    index = np.full(len(chosen), term.shape[0])
    index[chosen] = term.grid.direction_index
    constant = np.float32(elsewhere) * (np.eye(2, dtype=np.float32).ravel() if term.entries == 4 else 1)

    def read(cells: slice) -> np.ndarray:
        values = term.read(cells)
        return np.concatenate([values, np.broadcast_to(constant, values[:1].shape)])

    return replace(term, grid=replace(term.grid, direction_index=index), read=read)


def _vectors(radec: np.ndarray, facets: Facets) -> np.ndarray:
    return unit_vectors(convert_frame(radec, facets.grid.centre.frame, "J2000"))


@dataclass(frozen=True)
class Nodes:
    """Where the mean beam is taken; see `BeamPower`."""

    frequencies: np.ndarray
    x: np.ndarray
    y: np.ndarray


def mean_nodes(beam: Beam, facets: Facets) -> Nodes:
    per_width, _, log_step = beam.MEAN_SAMPLING
    grid, channels = facets.grid, channel_frequencies(beam.observation)
    count = min(1 + math.ceil(math.log(channels[-1] / channels[0]) / log_step), _MEAN_FREQUENCIES)
    frequencies = np.geomspace(channels[0], channels[-1], count if count == 1 else max(count, 3))
    spacing = width_at(beam, channels[-1]) / per_width / grid.cell
    fewest, most = _MEAN_SIDE
    if facets.pointings is not None and np.isfinite(beam.reach):  # each pointing fills only a part
        most = math.isqrt(_MOSAIC_VALUES // len(frequencies))
    x, y = (np.linspace(0, side - 1, np.clip(math.ceil(side / spacing) + 1, fewest, most)) for side in grid.shape[::-1])
    return Nodes(frequencies, x, y)


def mean_beam(
    beam: Beam,
    gains: Beam,
    facets: Facets,
    nodes: Nodes,
    chosen: np.ndarray,
    elsewhere: float,
    steady: bool,
    threads: int,
) -> BeamPower:
    """`gains` is the beam that the `chosen` facets were given."""
    observation, grid = beam.observation, facets.grid
    parts = np.array_split(observation.times, min(1 if steady else beam.MEAN_SAMPLING[1], len(observation.times)))
    times, weights = np.array([part[len(part) // 2] for part in parts]), np.array([len(part) for part in parts])

    def power(model: Beam, radec: np.ndarray) -> np.ndarray:
        directions, frequencies = _vectors(radec, facets), nodes.frequencies

        def fill(array: np.ndarray, part: slice) -> None:
            array[part] = mean_power(model, directions[part], times, weights, frequencies)

        work = len(radec) * len(times) * len(frequencies) * (model.patterns.max() + 1)
        return fill_in_parts(model, (len(radec), len(frequencies)), float, fill, len(radec), work, threads).T

    radec = grid.centre.radec(np.stack(grid.lm(*np.meshgrid(nodes.x, nodes.y)), -1)).reshape(-1, 2)
    smooth = power(beam, radec).reshape(-1, len(nodes.y), len(nodes.x)).astype(np.float32)
    at_facets = np.full((len(nodes.frequencies), len(facets)), float(elsewhere))
    at_facets[:, chosen] = power(gains, facets.centres[chosen])
    samples = len(observation.times) * len(observation.antennas_used) ** 2
    return BeamPower(nodes.frequencies, nodes.x, nodes.y, smooth, at_facets, float(samples), beam.lowest)

"""Tables of solutions as Jones terms: only the cells that the data and the facets use, in the simplest form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.compute_jones.flags import FlagTally
from facetflow.stages.compute_jones.interpolated import interpolated
from facetflow.stages.compute_jones.merge import merged, product
from facetflow.stages.compute_jones.places import Labels
from facetflow.stages.compute_jones.screening import SolutionScreen
from facetflow.stages.compute_jones.simplify import simplest
from facetflow.stages.compute_jones.term import VALUES_AT_ONCE, Grid, Term
from facetflow.stages.core.formats.solutions.matching import antenna_places, leakage_problem
from facetflow.stages.core.formats.solutions.table import Axis, Table
from facetflow.stages.core.maths import matrices
from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.parsing.positions import nearest
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.observed import channel_frequencies, has_cross_hands, seen_by_correlations
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError


def solution_terms(
    entries: Sequence[SolutionOptions],
    tables: Sequence[Sequence[Table]],
    observation: Observation,
    facets: Facets,
    memory: int,
) -> list[Term]:
    """The product of all entries, each with its tables, holding at most `memory` bytes of values."""
    share = memory // max(1, sum(map(len, tables)))
    flags = FlagTally(observation, facets)
    terms, screens = [], []
    for entry, own in zip(entries, tables):
        parts = []
        for table in own:
            closest = _closest_directions(table, facets, _sites(table, own))
            term = _selected(table, observation, closest)
            names = [table.directions.names[place] if table.directions else "" for place in closest]
            screens.append(screen := SolutionScreen(table, term, entry, Labels.of(term, observation, names)))
            parts.append(simplest(screen.term, share, watchers=[flags.watcher(table, term), screen.watch]))
        # DP3 fits a real rotation matrix to the correlations, whatever the feeds are.
        feeds = "linear" if _has_dp3_rotation(own) and not entry.feeds else observation.feeds
        for table, term in _as_matrices(own, parts, feeds):
            if term.entries == 4 and (entry.apply != "both" or not has_cross_hands(observation)):
                raise InputError(f"{own[0].path} {leakage_problem(entry, observation)}")
            term = _used_part(term, entry.apply, observation)
            terms.append(interpolated(term, _sites(table, own), facets) if facets.interpolate else term)
    flags.report()
    for screen in screens:
        screen.report()
    return merged(terms)


def _sites(table: Table, others: Sequence[Table]) -> np.ndarray:
    """(direction, 2) J2000, between which the table is interpolated. The halves of a full matrix share theirs."""
    halves = [one for one in others if table.entries == one.entries == 4 and table.kind != "gain"]
    return next((one.directions.radec for one in halves or [table] if one.directions), np.zeros((1, 2)))


def _has_dp3_rotation(tables: Sequence[Table]) -> bool:
    return any(table.kind == "rotation" and table.history.dp3_step for table in tables)


def _closest_directions(table: Table, facets: Facets, sites: np.ndarray) -> np.ndarray:
    """For each facet, or for each of the `sites` that are to be interpolated: its place on the direction axis."""
    if not table.directions:
        return np.zeros(len(sites) if facets.interpolate else len(facets), int)
    if facets.interpolate:
        return nearest(unit_vectors(table.directions.radec), unit_vectors(sites))
    known = unit_vectors(convert_frame(table.directions.radec, "J2000", facets.grid.centre.frame))
    return nearest(known, unit_vectors(facets.directions))


def _used_cells(axis: Axis | None, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold a value, and the edges between just those."""
    if axis is None:
        return np.zeros(1, int), np.zeros(0)
    used = np.unique(axis.cells(values))
    return used, axis.edges[used[1:] - 1]


def _selected(table: Table, observation: Observation, closest: np.ndarray) -> Term:
    """The table's own values, with its kind as the law."""
    times, time_edges = _used_cells(table.times, observation.times)
    frequencies, frequency_edges = _used_cells(table.frequencies, channel_frequencies(observation))
    directions, direction_index = np.unique(closest, return_inverse=True)
    antennas, places = np.unique(antenna_places(table, observation)[observation.antennas_used], return_inverse=True)
    antenna_index = np.zeros(len(observation.antenna_names), int)
    antenna_index[observation.antennas_used] = places

    band = slice(frequencies[0], frequencies[-1] + 1)
    per_time = (band.stop - band.start) * len(table.antennas or [0]) * table.entries
    per_time *= len(table.directions.names) if table.directions else 1
    at_once = max(1, VALUES_AT_ONCE // per_time)

    def read(cells: slice) -> np.ndarray:
        wanted, parts = times[cells], []
        for run in np.split(wanted, np.flatnonzero(np.diff((wanted - wanted[0]) // at_once)) + 1):
            values = table.read(slice(run[0], run[-1] + 1), band)
            for axis, index in enumerate([directions, run - run[0], frequencies - band.start, antennas]):
                if not np.array_equal(index, np.arange(values.shape[axis])):
                    values = values.take(index, axis)
            parts.append(values)
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
        values[:, :, :, antennas < 0] = np.nan
        return matrices.spread_flags(values)

    grid = Grid(direction_index, time_edges, frequency_edges, antenna_index)
    return Term(table.name or table.path.name, table.kind, grid, table.entries, read)


def _as_matrices(tables: Sequence[Table], parts: Sequence[Term], feeds: str) -> list[tuple[Table, Term]]:
    """Each full amplitude table takes the next full phase table, entry by entry. Parametric laws stay as they are."""
    halves = {
        kind: [place for place, table in enumerate(tables) if table.entries == 4 and table.kind == kind]
        for kind in ("amplitude", "phase")
    }
    partner = dict(zip(halves["amplitude"], halves["phase"]))
    terms = []
    for place, term in enumerate(parts):
        if term.law == "amplitude":
            term = term.mapped(lambda values: values.astype(np.complex64), "matrix")
            if place in partner:
                term = _with_phases(term, parts[partner[place]])
        elif term.law == "phase":
            if place in halves["phase"]:
                continue
            term = term.mapped(_phasors, "matrix")
        elif term.law == "rotation":
            entries = 4 if feeds == "linear" else 2
            term = term.mapped(lambda angles: matrices.rotation(angles[..., 0], feeds), "matrix", entries)
        elif term.law == "gain":
            term = replace(term, law="matrix")
        terms.append((tables[place], term))
    return terms


def _with_phases(amplitudes: Term, phases: Term) -> Term:
    """The two halves of a full Jones matrix, either of which may have been reduced to fewer entries."""
    if amplitudes.entries == 4:
        phases = phases.mapped(lambda values: matrices.spread_flags(matrices.as_full(values)), "phase", 4)
    elif phases.entries == 4:
        phases = phases.mapped(lambda values: values[..., ::3], "phase", 2)
    return product(amplitudes, phases.mapped(_phasors, "matrix"), np.multiply)


def _phasors(phases: np.ndarray) -> np.ndarray:
    wrapped = (phases - 2 * np.pi * np.rint(phases / (2 * np.pi))).astype(np.float32)
    return matrices.phasors(wrapped)


def _used_part(term: Term, apply: str, observation: Observation) -> Term:
    if term.law == "matrix" and apply == "amplitude":
        term = term.mapped(lambda gains: np.abs(gains).astype(np.complex64), "matrix")
    elif term.law == "matrix" and apply == "phase":
        term = term.mapped(np.sign, "matrix")
    entries = seen_by_correlations(np.zeros(term.entries), observation).size
    return term.mapped(lambda values: seen_by_correlations(values, observation), term.law, entries)

"""A term in its simplest form: the gridder's cost follows the number of values and of entries."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.compute_jones.term import Grid, Term

_TIME = 1


def simplest(
    term: Term, memory: int, tolerance: float = 0.0, watchers: Sequence[Callable[[np.ndarray], None]] = ()
) -> Term:
    """Drop zero off-diagonals, one of two equal hands, and every axis along which nothing changes.

    Values count as equal within `tolerance` of the largest. The term is read once, and each chunk shown to all
    `watchers`. If it fits in `memory` bytes it is then held, and not read again.
    """
    constant = [True] * 4
    diagonal, scalar = True, True
    held: list[np.ndarray] | None = [] if 8 * term.size <= memory else None
    first = None
    for cells in term.chunks():
        values = term.read(cells)
        for watch in watchers:
            watch(values)
        if held is not None:
            held.append(values)
        if first is None:
            first = values[:, :1].copy()
        slack = tolerance and tolerance * float(np.fmax.reduce(np.abs(values), None, initial=0))
        for axis in np.flatnonzero(constant):
            reference = first if axis == _TIME else values[(slice(None),) * axis + (slice(1),)]
            constant[axis] = _same(values, reference, slack)
        diagonal = diagonal and (term.entries < 4 or not np.any(np.abs(values[..., 1:3]) > slack))
        scalar = scalar and diagonal and _same(values[..., -1], values[..., 0], slack)

    entries = slice(1) if scalar else slice(None, None, 3 if diagonal and term.entries == 4 else 1)
    kept = (*(slice(1 if same else None) for same in constant), entries)
    grid = term.grid
    grid = Grid(
        grid.direction_index * (not constant[0]),
        grid.time_edges[: 0 if constant[1] else None],
        grid.frequency_edges[: 0 if constant[2] else None],
        grid.antenna_index * (not constant[3]),
    )
    reduced = replace(term, grid=grid, entries=len(range(term.entries)[entries]))
    if held is None:
        return replace(reduced, read=lambda cells: _read_reduced(term, cells, kept))
    whole = np.concatenate([values[kept] for values in held[: 1 if constant[_TIME] else None]], _TIME)
    return replace(reduced, read=lambda cells: whole[:, cells])


def _read_reduced(term: Term, cells: slice, kept: tuple[slice, ...]) -> np.ndarray:
    """A chunk of the reduced term may be many of the original's."""
    parts = [slice(max(part.start, cells.start), min(part.stop, cells.stop)) for part in term.chunks()]
    return np.concatenate([term.read(part)[kept].copy() for part in parts if part.start < part.stop], _TIME)


def _same(values: np.ndarray, reference: np.ndarray, slack: float) -> bool:
    """Whether they agree, in their flags too. The last row nearly always decides, so it is tried first."""
    reference = np.broadcast_to(reference, values.shape)
    for index in ((-1, -1), ...):
        own, other = values[index], reference[index]
        close = np.abs(own - other) <= slack if slack else own == other
        if not (close.all() or (close | (np.isnan(own) & np.isnan(other))).all()):
            return False
    return True

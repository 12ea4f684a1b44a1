"""Products of terms, on the grid that holds both."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from facetflow.stages.compute_jones.term import Grid, Term
from facetflow.stages.core.maths import matrices


def merged(terms: Iterable[Term]) -> list[Term]:
    """The same product in fewer terms. Two become one if nothing between them is in the way, and it is no larger."""
    result: list[Term] = []
    for term in terms:
        for place in reversed(range(len(result))):
            if _worth_merging(result[place], term):
                result[place] = product(result[place], term)
                break
            if not _commute(result[place], term):
                result.append(term)
                break
        else:
            result.append(term)
    return result


def product(left: Term, right: Term, multiply: Callable[..., np.ndarray] = matrices.multiply) -> Term:
    grid = _common_grid(left.grid, right.grid)
    read_left, read_right = _on_grid(left, grid), _on_grid(right, grid)
    entries = max(left.entries, right.entries)
    name = f"{left.name} x {right.name}"
    return Term(name, "matrix", grid, entries, lambda cells: multiply(read_left(cells), read_right(cells)))


def _worth_merging(left: Term, right: Term) -> bool:
    if not left.law == right.law == "matrix":
        return False
    size = math.prod(_common_grid(left.grid, right.grid).shape) * max(left.entries, right.entries)
    return size <= left.size + right.size


def _commute(left: Term, right: Term) -> bool:
    forms = [4 if term.law == "rotationmeasure" else term.entries for term in (left, right)]
    return min(forms) == 1 or max(forms) == 2


def _common_grid(one: Grid, other: Grid) -> Grid:
    def pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]

    return Grid(
        pairs(one.direction_index, other.direction_index),
        np.union1d(one.time_edges, other.time_edges),
        np.union1d(one.frequency_edges, other.frequency_edges),
        pairs(one.antenna_index, other.antenna_index),
    )


def _on_grid(term: Term, finer: Grid) -> Callable[[slice], np.ndarray]:
    """`term.read` for the cells of a finer grid. Axes of length 1 are left to broadcast."""

    def places(own: np.ndarray, new: np.ndarray) -> np.ndarray:
        return own[np.unique(new, return_index=True)[1]]

    def cells(own: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.append(0, np.searchsorted(own, new, "right"))

    directions = places(term.grid.direction_index, finer.direction_index)
    times = cells(term.grid.time_edges, finer.time_edges)
    frequencies = cells(term.grid.frequency_edges, finer.frequency_edges)
    antennas = places(term.grid.antenna_index, finer.antenna_index)

    def read(wanted: slice) -> np.ndarray:
        own = times[wanted]
        values = term.read(slice(own[0], own[-1] + 1))
        for axis, index in enumerate([directions, own - own[0], frequencies, antennas]):
            if values.shape[axis] > 1 and not np.array_equal(index, np.arange(values.shape[axis])):
                values = values.take(index, axis)
        return values

    return read

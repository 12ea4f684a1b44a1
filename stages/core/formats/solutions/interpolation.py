"""Solutions between their directions, by thin-plate splines.

    f(x) = c + sum over directions d of a_d K(x, x_d),    K(x, y) = r^2 log r + T x . y,    r = |x - y|,    sum(a) = 0

passes through the value at each direction, and bends least between them. The usual spline has a free plane in place of
the term in T, and so is undefined for directions on one line; this one then stays level across the line.

Arrays of values are (direction, time, freq, antenna, entry), with NaN where they are flagged.
"""

from collections.abc import Callable, Iterator

import numpy as np
import shapely

from facetflow.stages.core.formats.solutions.table import SAME_DIRECTION
from facetflow.stages.core.maths import matrices

# T, for a field of radius 1. The kernel is positive definite from 2.4. Directions that lie nearly on one line get the
# lower value, or their noise would tilt the plane steeply across it.
_FREE_TILT, _STIFF_TILT = 1000, 10
_NEARLY_A_LINE = 0.2  # the directions' spread across it, over that along it
_ISOLATED = 4  # times the usual distance between neighbours: a direction for a bright source far outside the field
_VALUES_AT_ONCE = 1 << 22

Mixing = Callable[[np.ndarray], np.ndarray]  # real values at the spline's directions -> values elsewhere


class Spline:
    """`sites` are (direction, 2) on a plane. Those in `members` take part; repeated and isolated ones do not."""

    def __init__(self, sites: np.ndarray) -> None:
        distances = np.linalg.norm(sites[:, None] - sites, axis=-1)
        distinct = ~np.tril(distances < SAME_DIRECTION, -1).any(1)
        gaps = np.where(distances < SAME_DIRECTION, np.inf, distances).min(1)
        self.members = np.flatnonzero(distinct & (gaps <= _ISOLATED * np.median(gaps[distinct])))
        self.sites, self._spacing = sites[self.members], float(np.median(gaps[self.members]))
        self._middle = self.sites.mean(0)
        self._radius = max(float(np.linalg.norm(self.sites - self._middle, axis=1).max()), SAME_DIRECTION)
        spreads = np.linalg.svd(self.sites - self._middle, compute_uv=False)
        self._tilt = _FREE_TILT if spreads[-1] > _NEARLY_A_LINE * spreads[0] else _STIFF_TILT
        self._distances, count = distances[np.ix_(self.members, self.members)], len(self.members)
        self._inverse = np.linalg.inv(np.vstack([self._basis(self.sites), np.append(np.ones(count), 0)]))[:, :count]
        self._precision = self._inverse[:count]

    def _basis(self, points: np.ndarray) -> np.ndarray:
        here, there = (points - self._middle) / self._radius, (self.sites - self._middle) / self._radius
        squares = np.square(here[:, None] - there).sum(-1)
        kernel = squares * np.log(np.where(squares > 0, squares, 1)) / 2 + self._tilt * here @ there.T
        return np.column_stack([kernel, np.ones(len(points))])

    def towards(self, points: np.ndarray) -> Mixing:
        """The spline at (point, 2). It keeps the value that it has one spacing outside the directions' hull."""
        region = shapely.multipoints(self.sites).convex_hull.buffer(self._spacing)
        held = shapely.get_coordinates(shapely.shortest_line(region, shapely.points(points)))[::2]
        weights = self._basis(held) @ self._inverse
        return lambda values: np.tensordot(weights.astype(values.dtype), self._filled(values), 1)

    def from_others(self, values: np.ndarray) -> np.ndarray:
        """At each direction, the spline through all the others (Rippa 1999, Adv. Comput. Math. 11, 193)."""
        filled = self._filled(values)
        return filled - np.tensordot(self._precision / self._precision.diagonal()[:, None], filled, 1)

    def from_nearest(self, values: np.ndarray) -> np.ndarray:
        """At each direction, the value of the nearest other."""
        return values[np.where(self._distances > 0, self._distances, np.inf).argmin(1)]

    def summed(self, values: np.ndarray, step: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """(direction, cell): the sum of `step(parent, child)` along the shortest tree through the unflagged directions.

        `values` are (direction, cell, any). The sum is 0 at the first such direction, and NaN at flagged ones.
        """
        good, cells = np.isfinite(values).any(-1).T, np.arange(values.shape[1])
        packed = np.ascontiguousarray(np.packbits(good, axis=1))
        _, first, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
        sums = np.zeros(values.shape[:2], values.real.dtype)
        for parents, children in _branches(self._distances, good[first]):
            parent, child = parents[pattern], children[pattern]
            sums[child, cells] = sums[parent, cells] + step(values[parent, cells], values[child, cells])
        return np.where(good.T, sums, np.nan)

    def _filled(self, values: np.ndarray) -> np.ndarray:
        """Flagged values become those of the spline through the rest, unless over half are flagged."""
        if not (flagged := np.isnan(values).reshape(len(values), -1).T).any():
            return values
        columns, counts = values.reshape(len(values), -1).T.copy(), flagged.sum(1)
        for count in np.unique(counts[(counts > 0) & (2 * counts <= len(values))]):
            alike = np.flatnonzero(counts == count)
            for cells in np.array_split(alike, len(alike) * count**2 // _VALUES_AT_ONCE + 1):
                missing = np.nonzero(flagged[cells])[1].reshape(-1, count)
                pull = np.take_along_axis(np.nan_to_num(columns[cells]) @ self._precision, missing, 1)
                system = self._precision[missing[:, :, None], missing[:, None]]
                columns[cells[:, None], missing] = -np.linalg.solve(system, pull[..., None])[..., 0]
        return columns.T.reshape(values.shape)


def _branches(distances: np.ndarray, good: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Prim's algorithm, for each row of (pattern, direction) at once. Flagged directions come last."""
    rows, latest = np.arange(len(good)), good.argmax(1)
    gaps, parents, waiting = np.full(good.shape, np.inf), np.zeros(good.shape, int), np.ones(good.shape, bool)
    penalty = 2 * distances.max() * ~good
    for _ in range(len(distances) - 1):
        waiting[rows, latest] = False
        nearer = distances[latest] < gaps
        gaps, parents = np.where(nearer, distances[latest], gaps), np.where(nearer, latest[:, None], parents)
        latest = np.where(waiting, gaps + penalty, np.inf).argmin(1)
        yield parents[rows, latest], latest


def mixed_parameters(spline: Spline, values: np.ndarray, law: str, mixing: Mixing, own: np.ndarray) -> np.ndarray:
    """TEC, delays or rotation measures, wherever `mixing` leads. `own` is the nearest direction to each such place.

    A delay that all antennas share in one direction is arbitrary, and is not interpolated.
    """
    if law == "rotationmeasure":
        return mixing(values)
    shared = spline.summed(values.reshape(len(values), np.prod(values.shape[1:3]), -1), _mean_change)
    shared = np.nan_to_num(shared).reshape(*values.shape[:3], 1, 1)
    return mixing(values - shared) + shared[own]


def _mean_change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.nansum(after - before, -1) / np.maximum(np.isfinite(after - before).sum(-1), 1)


def mixed_gains(spline: Spline, gains: np.ndarray, mixing: Mixing, own: np.ndarray) -> np.ndarray:
    """Likewise for complex gains, through their log amplitude and unwrapped phase.

    Each hand of a diagonal gain is taken alone. A full matrix is an amplitude and a phase times a matrix of norm 1,
    which is interpolated entry by entry.
    """
    parts = gains[..., None, :] if gains.shape[-1] == 4 else gains[..., None]  # (..., hand, entry)
    sizes = np.linalg.norm(parts, axis=-1, keepdims=True)
    sizes[~(sizes > 0)] = np.nan
    with np.errstate(invalid="ignore"):
        units = parts / sizes
    mixed = np.exp(mixing(np.log(sizes))).astype(np.complex64)
    if gains.shape[-1] == 4 or (np.abs(units - 1) > 1e-6).any():
        phases, shared = _unwrapped(spline, units)
        mixed *= matrices.phasors(mixing(phases) + shared[own])
        if gains.shape[-1] == 4:
            shapes = units * matrices.phasors(-phases - shared)
            shapes = mixing(shapes.real) + 1j * mixing(shapes.imag)
            mixed = mixed * shapes * (1 / np.linalg.norm(shapes, axis=-1, keepdims=True))
    return mixed.reshape(*mixed.shape[:4], -1)


def _unwrapped(spline: Spline, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phases that change by less than half a turn along each branch of the tree, and those that all antennas share.

    A solver leaves the shared phase of each direction arbitrary, so it is taken out first.
    """
    count, times, frequencies = units.shape[:3]
    shared = spline.summed(units.reshape(count, times * frequencies, -1), _turn)
    shared = np.nan_to_num(shared).reshape(count, times, frequencies, 1, 1, 1)
    aligned = (units * matrices.phasors(-shared)).reshape(count, -1, units.shape[-1])
    first = aligned[np.isfinite(aligned[..., 0]).argmax(0), np.arange(aligned.shape[1]), 0]
    return (spline.summed(aligned, _turn) + np.angle(first)).reshape(*units.shape[:-1], 1), shared


def _turn(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.angle(np.nansum(before.conj() * after, -1))

"""Least squares on few pixels, for compact sources. A source between pixels needs fluxes of both signs."""

import numpy as np

from facetflow.stages.deconvolve.control.residual_stats import strength
from facetflow.stages.deconvolve.solvers.sweep import Problem

RIDGE = 1e-3  # on the change, not on the model: it keeps close pixels from fitting errors, and leaves no bias
# Of a change over the residual that calls for it. A step at a facet's edge is no image of any sky, and asks for more.
MOST_AMPLIFICATION = 15
_PATIENCE = 3  # additions that do not lower the residual
_MOST_CANDIDATES = 4096
_LEAST_NOVELTY = 0.003  # of a pixel's response; what differs less from those in use is no better known
_NEEDLESS = 0.5  # of the threshold


def fit_sparse(problem: Problem, additions: int, candidates: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """Refit the pixels that hold flux, add up to `additions` at peaks above the level, and drop needless ones.

    Returns the new model, and whether more pixels would be of no use. Only `candidates`, (pixel,) bool, may be added.
    """
    share, basis = problem.share[:, None], problem.basis
    held = np.count_nonzero(problem.model, axis=0) > 0
    wanted = held.copy()
    if additions:
        size = strength(problem.residual, share, problem.across) * (True if candidates is None else candidates)
        order = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
        wanted[order[: _MOST_CANDIDATES // 4]] = wanted[order[problem.on_lattice[order]][:_MOST_CANDIDATES]] = True
    pixels = np.flatnonzero(wanted)
    start, data = problem.model[:, pixels], problem.residual[:, pixels]
    active = np.flatnonzero(held[pixels])
    columns = problem.columns(pixels[active], pixels)
    coupling = np.einsum("b,bk,bl->klb", problem.share, basis, basis)
    terms = basis.shape[1]

    def solve() -> tuple[np.ndarray, np.ndarray]:
        """The change of the active pixels, (band, pixel), and the normal matrix."""
        count = terms * len(active)
        normal = np.tensordot(coupling, columns[:, :, active], 1).transpose(2, 0, 3, 1).reshape(count, count)
        projections, diagonal = ((share * data[:, active]).T @ basis).ravel(), normal.diagonal().copy()
        longest = MOST_AMPLIFICATION * np.abs(projections / diagonal).max(initial=0)
        for ridge in (RIDGE, 0.01, 0.1):
            normal.flat[:: count + 1] = (1 + ridge) * diagonal
            step = np.linalg.solve(normal, projections)
            if np.abs(step).max(initial=0) <= longest:
                break
        return basis @ step.reshape(-1, terms).T, normal

    change, normal = solve()
    finished, lowest, kept = True, np.inf, len(active)
    for added in range(additions + 1 if additions and len(pixels) else 0):
        size = strength(data - (change[:, None] @ columns)[:, 0], share, problem.across)
        if size @ size < lowest:
            lowest, kept = size @ size, len(active)
        size[active] = 0
        finished = size.max() <= problem.level
        if len(active) - kept >= _PATIENCE and added < additions:
            active, columns, finished = active[:kept], columns[:, :kept], True
            change, normal = solve()
        if finished or added == additions:
            break
        best = _most_useful(size, np.tensordot(problem.share, columns, 1), active)
        active = np.append(active, best)
        columns = np.concatenate([columns, problem.columns(pixels[[best]], pixels)], 1)
        change, normal = solve()

    while len(active):
        # What chi-squared would rise by, were a pixel emptied and the others fitted again.
        whole = (share * (start[:, active] + change)).T @ basis
        cost = (np.square(whole) / np.abs(np.diag(np.linalg.inv(normal))).reshape(-1, terms)).sum(1)
        cheapest = np.argmin(cost)
        if cost[cheapest] > (_NEEDLESS * min(problem.threshold, problem.level)) ** 2:
            break
        data = data + start[:, active[cheapest], None] * columns[:, cheapest]
        active, columns = np.delete(active, cheapest), np.delete(columns, cheapest, 1)
        change, normal = solve()
    model = np.zeros_like(problem.model)
    model[:, pixels[active]] = start[:, active] + change
    return model, bool(finished)


def _most_useful(size: np.ndarray, columns: np.ndarray, active: np.ndarray) -> int:
    """The pixel that lowers chi-squared most, once the others are fitted again. `columns` is (active, pixel).

    What a source between pixels leaves peaks half a beam away, but is cured by the pixel next to it.
    """
    if not len(active):
        return int(np.argmax(size))
    own = columns[:, active]
    peak = own.diagonal().mean()
    known = (columns * np.linalg.solve(own + RIDGE * peak * np.eye(len(active)), columns)).sum(0) / peak
    return int(np.argmax(np.square(size) / (np.maximum(1 - known, 0) + _LEAST_NOVELTY)))

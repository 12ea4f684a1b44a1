"""The deterministic solver of a window: few pixels if they suffice, or else all of them, of one sign."""

from dataclasses import replace

import numpy as np

from facetflow.stages.deconvolve.algorithms.islands import Window
from facetflow.stages.deconvolve.control.residual_stats import strength
from facetflow.stages.deconvolve.solvers.dense_fit import fit_dense
from facetflow.stages.deconvolve.solvers.sparse_fit import fit_sparse
from facetflow.stages.deconvolve.solvers.sweep import Problem

_MOST_SPARSE = 96  # pixels
_MOST_ADDITIONS = 40
_POINT_LIKE = 3  # its brightest pixel over its residual
_SIGNIFICANT = 5  # sigmas; close pixels would fit noise with large fluxes of both signs
_BRIGHT = 10  # times its residual: there a pixel of an extended island may take either sign


def is_compact(window: Window) -> bool:
    return len(window.x) <= _MOST_SPARSE


def solve(problem: Problem) -> np.ndarray:
    if additions := _additions(problem):
        model, finished = fit_sparse(problem, additions)
        if finished:
            return model
    return _solve_extended(problem)


def refit(problem: Problem) -> np.ndarray:
    """For a window all of whose pixels hold flux already."""
    return fit_sparse(problem, 0)[0] if len(problem.x) <= _MOST_SPARSE else _solve_extended(problem)


def place_points(problem: Problem) -> np.ndarray:
    """For a compact source and the pixels round it, which are used only if it is much like a point."""
    brightest, left = (np.abs(problem.share @ values).max() for values in (problem.model, problem.residual))
    if brightest <= _POINT_LIKE * left:
        return fit_sparse(problem, 0)[0]
    return fit_sparse(replace(problem, level=max(problem.level, _SIGNIFICANT * problem.noise)), _additions(problem))[0]


def _additions(problem: Problem) -> int:
    return int(np.clip(_MOST_SPARSE - np.count_nonzero(problem.model.any(0)), 0, _MOST_ADDITIONS))


def _collapse(problem: Problem) -> np.ndarray | None:
    """A few pixels in place of the whole model, if they do as well. Sidelobes taken for emission go this way."""
    if not problem.model.any():
        return None
    afresh = replace(problem, residual=problem.residual + problem.response(problem.model), model=0 * problem.model)
    model, finished = fit_sparse(afresh, _MOST_ADDITIONS)
    if not finished:
        return None
    left = strength(afresh.residual - problem.response(model), problem.share[:, None], problem.across)
    return model if left.max() <= problem.level and np.std(left, mean=0) <= problem.level / 3 else None


def _solve_extended(problem: Problem) -> np.ndarray:
    """A smooth, positive model cannot hold a bright point, so a few free pixels are added for what it leaves."""
    if (simpler := _collapse(problem)) is not None:
        return simpler
    model, residual = fit_dense(problem)
    explained = problem.share @ (problem.residual - residual) + problem.share @ problem.model
    rest = replace(problem, residual=residual, model=np.zeros_like(model))
    return model + fit_sparse(rest, _MOST_ADDITIONS, np.abs(explained) > _BRIGHT * np.abs(problem.share @ residual))[0]

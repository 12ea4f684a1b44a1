"""Hogbom's (1974) CLEAN: points on pixels, with the spectrum of the residual at the peak.

Alone, it holds a source between pixels as a heap of components of both signs. So unless `refit` is false, each heap is
gathered into one point, and the points are fitted together.
"""

import numpy as np

from facetflow.stages.deconvolve.islands.table import FLUX, FREE, X, Y
from facetflow.stages.deconvolve.solvers.problem import Problem
from facetflow.stages.deconvolve.solvers.pursuit import pursue

_HEAP_BEAMS = 0.6  # the radius of a heap


def fit(problem: Problem) -> bool:
    refit = problem.setting.options.refit
    if refit and len(
        problem.island.components()
    ):  # what is left is mostly the model's misfit, which CLEAN would heap up
        return problem.fit_jointly()
    table, cut_short = pursue(problem)
    problem.island.replace(_gathered(table, problem) if refit else table)
    return (refit and problem.fit_jointly()) or cut_short


def _gathered(table: np.ndarray, problem: Problem) -> np.ndarray:
    """The brightest component takes the flux of those near it, and so on. Heaps of the wrong sign are left out."""
    psfs = problem.setting.psfs
    flux = table[:, FLUX:] @ psfs.share(problem.psf)
    size = np.abs(flux) if problem.letter == "I" else np.abs(table[:, FLUX:]) @ psfs.share(problem.psf)
    left, heaps = np.ones(len(table), bool), [table[:0]]
    for leader in np.argsort(-size, kind="stable").tolist():
        if left[leader]:
            near = left & (np.hypot(*(table[:, [X, Y]] - table[leader, [X, Y]]).T) <= _HEAP_BEAMS * psfs.beam)
            left &= ~near
            heap = table[[leader]]
            heap[:, FLUX:], heap[:, FREE] = table[near, FLUX:].sum(0), 1
            if problem.letter != "I" or flux[near].sum() * problem.sign >= 0:
                heaps.append(heap)
    return np.concatenate(heaps)

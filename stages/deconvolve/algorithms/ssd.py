"""Subspace deconvolution (Tasse et al. 2018, Sect. 4.2): each island's whole model is fitted at once, and replaced.

The fit is the joint one that hmp also uses, but admits fainter components in each step. The genetic solver follows it.
"""

from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.solvers.problem import Problem


def fit(problem: Problem) -> bool:
    cut_short = problem.fit_jointly()
    if problem.setting.options.solver == "ga":
        if problem.letter == "I":
            from facetflow.stages.deconvolve.solvers.genetic import evolve_island

            evolve_island(problem)
        else:
            log.warn("The genetic solver fits power laws, so it works on Stokes I only; Q, U and V use the convex one.")
    return cut_short

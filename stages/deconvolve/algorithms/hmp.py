"""Hybrid matching pursuit (Tasse et al. 2018, Sect. 4.1): Gaussians of several sizes, found at the highest peaks.

With `refit: false` it is the paper's Algorithm 1, which subtracts a share of each local fit and never goes back. By
default each function that is found is fitted together with all the others (orthogonal matching pursuit).
"""

from facetflow.stages.deconvolve.solvers.problem import Problem


def fit(problem: Problem) -> bool:
    if problem.setting.options.refit:
        return problem.fit_jointly()
    from facetflow.stages.deconvolve.solvers.pursuit import pursue

    table, cut_short = pursue(problem)
    problem.island.replace(table)
    return cut_short

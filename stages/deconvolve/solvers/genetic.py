"""The genetic solver of an island (Tasse et al. 2018, Sect. 4.2.2), on deap.

The genes are each component's flux and spectral index. Fitness is the fall in chi-squared (see problem.py), less the
squares of any flux that has turned to the wrong sign.
"""

import random
from dataclasses import dataclass
from threading import Lock

import numpy as np
from deap import algorithms, base, tools

from facetflow.stages.deconvolve.islands.table import FLUX, VIEW, XX, YY, X, Y
from facetflow.stages.deconvolve.solvers.problem import Problem

_INDICES = np.linspace(-5, 5, 1001)
_MOST_SOURCES = 32  # components that evolve, those that fit worst; the rest of an island stays as it is
_CROSSING, _MUTATING, _TOURNAMENT = 0.3, 0.5, 3
_PATIENCE = 15  # generations without a better individual
_RIDGE = 1e-3  # on the change, so that close components do not fit errors
_NEIGHBOURLY = 0.3  # flux may move between components whose images correlate by more
_WORTH_EVOLVING = 3  # sigmas of misfit; less is noise, which the joint fit has rightly left
_FLUX, _INDEX = 0, 1
_DEAP = Lock()  # it draws from Python's one generator


@dataclass(frozen=True)
class Habitat:
    """The sources that evolve. Fitness is the fall in chi-squared from the starting genes."""

    genes: np.ndarray  # (source, 2): flux and spectral index
    start: np.ndarray  # (band, source): the model that the genes were fitted to
    laws: np.ndarray  # (band, index): how unit flux of each of _INDICES appears
    coupling: np.ndarray  # (band, source, source) the PSF matrix
    residual: np.ndarray  # (band, source)
    share: np.ndarray  # (band,)
    neighbours: np.ndarray  # (source, source) bool
    positive: bool
    seed: tuple[int, ...]

    def apparent(self, genes: np.ndarray) -> np.ndarray:
        """(band, ..., source)."""
        return np.array([genes[..., _FLUX] * np.interp(genes[..., _INDEX], _INDICES, law) for law in self.laws])

    def change(self, genes: np.ndarray) -> np.ndarray:
        """(band, individual, source). What a power law misses of the start stays with a source until it is emptied."""
        change = self.apparent(genes) - self.apparent(self.genes)[:, None]
        return np.where(genes[..., _FLUX] == 0, -self.start[:, None], change)

    def fitness(self, genes: np.ndarray) -> np.ndarray:
        """Of a whole population, (individual, source, 2). Flux that turns to the wrong sign counts as a misfit."""
        change = self.change(genes)
        response = change @ self.coupling + _RIDGE * change * self.coupling.diagonal(0, 1, 2)[:, None]
        gained = self.share @ (change * (2 * self.residual[:, None] - response)).sum(-1)
        turned = genes[..., _FLUX] * np.where(self.genes[:, _FLUX] < 0, -1, 1) < 0
        return gained - self.positive * np.square(genes[..., _FLUX] * turned).sum(-1)


class _Fitness(base.Fitness):
    weights = (1.0,)


class _Individual:
    def __init__(self, genes: np.ndarray, fitness: tuple[float, ...] = ()) -> None:
        self.genes, self.fitness = genes, _Fitness(fitness)


def evolve_island(problem: Problem) -> None:
    """Evolve the island's model from what it is now."""
    island, setting = problem.island, problem.setting
    island.update()
    table, residual, share = island.components(), island.measure(), setting.psfs.share(problem.psf)
    misfit = np.square(residual) @ share
    chosen = np.sort(np.argsort(-misfit, kind="stable")[:_MOST_SOURCES])
    if not misfit.max(initial=0) > (_WORTH_EVOLVING * problem.noise) ** 2:
        return
    habitat = _habitat(problem, table[chosen], residual[chosen])
    with _DEAP:
        genes = evolve(habitat, setting.options.population, setting.options.generations)
    table[chosen, FLUX:] += habitat.change(genes[None])[:, 0].T
    island.replace(table)


def _habitat(problem: Problem, table: np.ndarray, residual: np.ndarray) -> Habitat:
    setting, start = problem.setting, table[:, FLUX:].T
    share, facet = setting.psfs.share(problem.psf), setting.psfs.psfs[problem.psf].facet
    laws = setting.spectra.power_laws(facet, _INDICES * (setting.spectra.terms > 1)).T
    norms, fits = share @ np.square(laws), (start.T * share) @ laws
    best = np.argmax(np.square(fits) / norms, 1)
    genes = np.stack([fits[np.arange(len(table)), best] / norms[best], _INDICES[best]], 1)
    places, shapes, views = table[:, [X, Y]], table[:, XX : YY + 1], table[:, VIEW].astype(int)
    pairs = np.concatenate([places[:, None] - places, shapes[:, None] + shapes], -1).reshape(-1, 5)
    overlaps = setting.pyramids.holding(problem.psf, max(problem.box.shape)).overlaps(np.ascontiguousarray(pairs))
    coupling = overlaps.T.reshape(-1, len(table), len(table)) * problem.coupling[np.ix_(views, views)]
    wide = np.tensordot(share, coupling, 1)
    neighbours = (wide > _NEIGHBOURLY * np.sqrt(np.outer(wide.diagonal(), wide.diagonal()))) & ~np.eye(
        len(wide), dtype=bool
    )
    seed = setting.options.seed, problem.box.x0 % 2**31, problem.box.y0 % 2**31
    return Habitat(genes, start, laws, coupling, residual.T, share, neighbours, setting.options.positive, seed)


def evolve(habitat: Habitat, size: int, generations: int) -> np.ndarray:
    """The fittest genes. The first individual is the start itself and the best always survives, so none is worse."""
    rng = np.random.default_rng(habitat.seed)
    random.seed(int(rng.integers(2**63)))
    toolbox = base.Toolbox()
    toolbox.register("clone", lambda one: _Individual(one.genes.copy(), one.fitness.values))
    toolbox.register("mate", _cross, rng=rng)
    toolbox.register("mutate", _mutate, habitat=habitat, rng=rng)

    def rated(population: list[_Individual]) -> list[_Individual]:
        if fresh := [one for one in population if not one.fitness.valid]:
            for one, fitness in zip(fresh, habitat.fitness(np.array([one.genes for one in fresh]))):
                one.fitness.values = (float(fitness),)
        return population

    spread = (habitat.genes[:, :1] != 0) * [1e-3 * np.abs(habitat.genes[:, _FLUX]).max(), 0.1]
    population = rated([_Individual(habitat.genes + bool(k) * rng.normal(0, spread)) for k in range(size)])
    best, waited = tools.selBest(population, 1)[0], 0
    for _ in range(generations):
        parents = tools.selTournament(population, size - 1, _TOURNAMENT)
        population = [best, *rated(algorithms.varAnd(parents, toolbox, _CROSSING, _MUTATING))]
        leader = max(population, key=lambda one: one.fitness.values)
        best, waited = leader, waited + 1 if leader is best else 0
        if waited >= _PATIENCE:
            break
    return best.genes


def _cross(one: _Individual, other: _Individual, rng: np.random.Generator) -> tuple[_Individual, _Individual]:
    swapped = rng.random(one.genes.shape) < 0.5
    one.genes, other.genes = np.where(swapped, other.genes, one.genes), np.where(swapped, one.genes, other.genes)
    return one, other


def _mutate(one: _Individual, habitat: Habitat, rng: np.random.Generator) -> tuple[_Individual]:
    """One of five kinds. Sizes are drawn over three decades, as both rough and fine starts must be improved."""
    flux, index = one.genes.T
    lit = np.flatnonzero(flux)
    if not len(lit):
        return (one,)
    kind, size = rng.integers(5), 10 ** rng.uniform(-2.5, 0.5)
    few = rng.permutation(lit)[: rng.integers(1, 10)]
    if kind == 0:
        flux[few] += rng.normal(size=len(few)) * np.abs(habitat.residual[:, few]).mean(0) / habitat.laws.mean()
        index[few] += rng.normal(0, 0.1 * size, len(few))
    elif kind == 1:
        flux[few[: 1 + len(lit) // 10]] = 0
    elif kind == 2:
        for source in few[habitat.neighbours[few].any(1)]:
            target, moved = rng.choice(np.flatnonzero(habitat.neighbours[source])), min(1, 2 * size) * flux[source]
            index[target] = index[target] if flux[target] else index[source]
            flux[source] -= moved
            flux[target] += moved
    elif kind == 3:
        flux *= 1 + 0.1 * size * rng.normal()
    else:
        flux[lit] += size * rng.normal() * np.abs(flux[lit]).min()
    return (one,)

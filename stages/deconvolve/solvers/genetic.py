"""The genetic solver of an island (Tasse et al. 2018, Sect. 4.2.2), on deap."""

import multiprocessing
import random
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from deap import algorithms, base, tools

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.algorithms.islands import Window
from facetflow.stages.deconvolve.field import Field
from facetflow.stages.deconvolve.solvers.sparse_fit import RIDGE
from facetflow.stages.deconvolve.solvers.sweep import Problem, sweep

_INDICES = np.linspace(-5, 5, 1001)
_MOST_SOURCES = 32  # pixels with flux that evolve, with their neighbours; the rest of an island stays as it is
_CROSSING, _MUTATING, _TOURNAMENT = 0.3, 0.5, 3
_PATIENCE = 15  # generations without a better individual
_FLUX, _INDEX = 0, 1


@dataclass(frozen=True)
class Habitat:
    """The pixels that evolve. Fitness is the fall in chi-squared from the starting genes."""

    genes: np.ndarray  # (pixel, 2): flux and spectral index
    start: np.ndarray  # (band, pixel): the model that the genes were fitted to
    laws: np.ndarray  # (band, index): how unit flux of each of _INDICES appears
    coupling: np.ndarray  # (band, pixel, pixel) the PSF matrix
    residual: np.ndarray  # (band, pixel)
    share: np.ndarray  # (band,)
    neighbours: np.ndarray  # (pixel, pixel) bool
    positive: bool
    seed: tuple[int, ...]

    def apparent(self, genes: np.ndarray) -> np.ndarray:
        """(band, ..., pixel)."""
        return np.array([genes[..., _FLUX] * np.interp(genes[..., _INDEX], _INDICES, law) for law in self.laws])

    def change(self, genes: np.ndarray) -> np.ndarray:
        """(band, individual, pixel). What a power law misses of the start stays with a pixel until it is emptied."""
        change = self.apparent(genes) - self.apparent(self.genes)[:, None]
        return np.where(genes[..., _FLUX] == 0, -self.start[:, None], change)

    def fitness(self, genes: np.ndarray) -> np.ndarray:
        """Of a whole population, (individual, pixel, 2). Flux that turns to the wrong sign counts as a misfit."""
        change = self.change(genes)
        response = change @ self.coupling + RIDGE * change
        gained = self.share @ (change * (2 * self.residual[:, None] - response)).sum(-1)
        turned = genes[..., _FLUX] * np.where(self.genes[:, _FLUX] < 0, -1, 1) < 0
        return gained - self.positive * np.square(genes[..., _FLUX] * turned).sum(-1)


class _Fitness(base.Fitness):
    weights = (1.0,)


class _Individual:
    def __init__(self, genes: np.ndarray, fitness: tuple[float, ...] = ()) -> None:
        self.genes, self.fitness = genes, _Fitness(fitness)


def evolve_windows(field: Field, windows: Sequence[Window], options: DeconvolveOptions, threads: int) -> None:
    """Evolve each window's model from what it is now."""
    if field.letter != "I":
        log.warn("The genetic solver fits power laws, so it works on Stokes I only; Q, U and V use the convex one.")
        return
    laws = field.optics.power_laws(_INDICES * (field.terms > 1))
    with ExitStack() as stack:
        pool = None
        if threads > 1:  # deap runs in Python and draws from one global generator, so each island needs a process
            pool = stack.enter_context(ProcessPoolExecutor(threads, multiprocessing.get_context("fork")))
            pool.submit(int).result()  # forks now, before there are threads

        def solve(problem: Problem) -> np.ndarray:
            pixels, habitat = _habitat(problem, laws[field.optics.psfs[problem.psf].facet], options.seed)
            arguments = habitat, options.population, options.generations
            genes = pool.submit(evolve, *arguments).result() if pool else evolve(*arguments)
            model = problem.model.copy()
            model[:, pixels] += habitat.change(genes[None])[:, 0]
            return model

        sweep(field, windows, solve, threads)


def _habitat(problem: Problem, laws: np.ndarray, seed: int) -> tuple[np.ndarray, Habitat]:
    x, y, share = problem.x, problem.y, problem.share
    misfit = np.where(problem.model.any(0), share @ np.square(problem.residual), -1)
    sources = np.argsort(-misfit, kind="stable")[: min(_MOST_SOURCES, np.count_nonzero(misfit >= 0))]

    def touching(these: np.ndarray, those: np.ndarray | slice) -> np.ndarray:
        return np.maximum(np.abs(x[these, None] - x[those]), np.abs(y[these, None] - y[those])) == 1

    pixels = np.union1d(sources, np.flatnonzero(touching(sources, slice(None)).any(0)))
    norms = share @ np.square(laws)
    fits = (problem.model[:, pixels].T * share) @ laws
    best = np.argmax(np.square(fits) / norms, 1)
    flux = fits[np.arange(len(pixels)), best] / norms[best]
    genes = np.stack([flux, np.where(flux != 0, _INDICES[best], 0)], 1)
    coupling, neighbours = problem.columns(pixels, pixels), touching(pixels, pixels)
    place = seed, int(x[0]), int(y[0])
    return pixels, Habitat(
        genes,
        problem.model[:, pixels],
        laws,
        coupling,
        problem.residual[:, pixels],
        share,
        neighbours,
        problem.positive,
        place,
    )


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
        for pixel in few[habitat.neighbours[few].any(1)]:
            target, moved = rng.choice(np.flatnonzero(habitat.neighbours[pixel])), min(1, 2 * size) * flux[pixel]
            index[target] = index[target] if flux[target] else index[pixel]
            flux[pixel] -= moved
            flux[target] += moved
    elif kind == 3:
        flux *= 1 + 0.1 * size * rng.normal()
    else:
        flux[lit] += size * rng.normal() * np.abs(flux[lit]).min()
    return (one,)

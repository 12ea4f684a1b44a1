"""Whole sky models, with spectra, shapes and smearing, against sums written out here."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.gridding.data.smearing import Smearing
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Slab, Tile
from facetflow.stages.core.gridding.prediction import Predictor
from facetflow.stages.core.gridding.self_check import checked_prediction
from facetflow.stages.core.maths.spectra import model_frequencies
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.sky.components import Components
from facetflow.stages.degrid_predict.sky import arrange_sky
from support import gridding as sums
from support.gridding import C, fringe, random_chunk, random_facets, random_factor, relative_error, with_gains

SPECTRA = {
    "flat": lambda r, a: np.ones_like(r * a),
    "power law": lambda r, a: r ** (2.5 * a),
    "curved": lambda r, a: r ** (a - 2 * np.log(r)),
    "Faraday": lambda r, a: np.cos(6 * a / r**2),
    "stepped": lambda r, a: 1 + a * (r > 1.01),
}


def observation(rng, band=(1.2e8, 1.7e8), channels=40):
    chunk = random_chunk(rng, np.linspace(*band, channels), 1.5e11 / band[1], dumps=30)
    facets, labels = random_facets(rng, 120, 110, 8e-4, 3)
    return with_gains(replace(chunk, values={}), random_factor(rng, chunk, 3, 2)), facets, labels


GRIDS = {"sums": type(None), "pixels": Tile, "cells": Slab}


def priced(cheap):
    """A cost model in which only one way to predict is cheap."""

    class Priced(Workload):
        def sum_cost(self, *patch):
            return super().sum_cost(*patch) * (0 if cheap == "sums" else 1e12)

        def grid_cost(self, *patch):
            return super().grid_cost(*patch) if cheap == "pixels" else np.inf

        def component_grid_cost(self, *patch):
            return super().component_grid_cost(*patch) if cheap == "cells" else np.inf

    return Priced


def predict(chunk, facets, components, engine, way, plans=1):
    """The first plan must be good enough, unless more `plans` are allowed."""
    tried = []

    def plan(accuracy):
        workload = priced(way).measure([chunk], accuracy, facets.grid)
        sky = arrange_sky(components, facets, chunk.frequencies, workload)
        assert all(isinstance(patch.grid, GRIDS[way]) for patch in sky.patches)
        tried.append(accuracy)
        return Predictor(replace(engine, accuracy=accuracy), workload, sky)

    _, ((_, values),) = checked_prediction(plan, engine.accuracy, [chunk], lambda _: [(0, chunk)], 1)
    assert len(tried) <= plans
    return sums.stacked(chunk, values)


def points(rng, facets, count):
    x, y = rng.integers(0, [facets.grid.width, facets.grid.height], (count, 2)).T
    return x, y, np.stack(facets.grid.lm(x, y), -1)


def components_at(facets, lm, spectra, **more):
    return Components(facets.grid.centre.radec(lm), "J2000", "I", lambda nu: spectra(nu)[:, None], **more)


@pytest.mark.parametrize("way", GRIDS)
@pytest.mark.parametrize(("accuracy", "band"), [(1e-2, (3e7, 7e7)), (1e-4, (3e7, 7e7)), (1e-5, (1.2e8, 1.7e8))])
@pytest.mark.parametrize("kind", SPECTRA)
def test_spectra_are_right_in_every_channel(kind, accuracy, band, way):
    rng = np.random.default_rng(5)
    chunk, facets, labels = observation(rng, band)
    x, y, lm = points(rng, facets, 12)
    parameter = rng.uniform(-1, 1, (12, 1))

    def spectra(frequencies):
        return SPECTRA[kind](frequencies / np.mean(band), parameter)

    found = predict(chunk, facets, components_at(facets, lm, spectra), Engine(accuracy), way)

    exact = sum(
        flux * sums.mueller(chunk, facet, "I") * fringe(chunk.uvw, chunk.frequencies, *position)
        for flux, facet, position in zip(spectra(chunk.frequencies), labels[y, x], lm)
    )
    assert relative_error(found, exact) <= accuracy


@pytest.mark.parametrize("way", GRIDS)
@pytest.mark.parametrize("tree", [False, True])
def test_smearing_is_the_mean_over_each_interval_and_channel(way, tree, request):
    rng, count = np.random.default_rng(6), 40 if tree else 9
    chunk, facets, labels = observation(rng, channels=24)
    if tree:
        planned, (facets, labels) = request.getfixturevalue("trees"), random_facets(rng, 120, 110, 8e-4, 40)
        shared = replace(chunk.jones[0], direction_index=np.arange(40) % 3)
        chunk = with_gains(chunk, shared, random_factor(rng, chunk, 40, 4))
    baselines = rng.normal(size=(10, 3)) * np.geomspace(100, 4000, 10)[:, None]
    seconds = chunk.time[:30] - 5e9
    chunk = replace(chunk, uvw=sums.track(baselines, seconds).reshape(-1, 3))
    x, y, lm = points(rng, facets, count)
    components = components_at(facets, lm, lambda nu: np.tile((nu / 1.4e8) ** -0.7, (count, 1)))

    found = predict(chunk, facets, components, Engine(1e-4, smearing=Smearing.at(sums.DECLINATION, 1e-4)), way)

    def visibilities(steps, weights):
        tracks = [sums.track(baselines, seconds + step * chunk.interval[0]).reshape(-1, 3) for step in steps]
        return (chunk.frequencies / 1.4e8) ** -0.7 * sum(
            sums.mueller(chunk, facet, "I")
            * sum(
                a * b * fringe(uvw, chunk.frequencies + step * chunk.widths, *position)
                for a, uvw in zip(weights, tracks)
                for b, step in zip(weights, steps)
            )
            for facet, position in zip(labels[y, x], lm)
        )

    assert relative_error(found, visibilities(*(part / 2 for part in np.polynomial.legendre.leggauss(9)))) <= 1e-4
    assert relative_error(found, visibilities([0], [1])) > 0.02
    assert not tree or planned


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("memory", [1e3, 6e5, 1e9])
@pytest.mark.parametrize("tree", [False, True])
def test_many_grids_and_sums_are_each_subtracted_once_in_any_memory(tree, memory, threads, request):
    if tree:
        request.getfixturevalue("trees")
    rng = np.random.default_rng(8)
    chunk = random_chunk(rng, np.linspace(1.2e8, 1.7e8, 40), 900, dumps=30)
    facets, labels = random_facets(rng, 120, 110, 8e-4, 30)
    chunk = with_gains(chunk, random_factor(rng, chunk, 30, 2))
    x, y, lm = points(rng, facets, 90)
    lm[0] += 0.1 * facets.grid.cell

    class Priced(Workload):
        def sum_cost(self, extent, count, gaussians):
            return 1e15 * count if count > 1 else 0

    workload = Priced.measure([chunk], 1e-4, facets.grid)
    components = components_at(facets, lm, lambda nu: np.ones((90, len(nu))))
    sky = arrange_sky(components, facets, chunk.frequencies, workload)
    assert 16 < sum(bool(patch.grid) for patch in sky.patches) < len(sky.patches)
    assert all(bool(group.trunk) == tree for group in sky.groups)
    blocks = [(first, chunk.rows(slice(first, first + 60))) for first in range(0, 300, 60)]

    results = list(Predictor(Engine(1e-4, threads, memory), workload, sky).add_to(blocks, -1))

    assert [key for key, _ in results] == [key for key, _ in blocks]
    exact = sum(
        sums.mueller(chunk, facet, "I") * fringe(chunk.uvw, chunk.frequencies, *position)
        for facet, position in zip(labels[y, x], lm)
    )
    for index, stokes in enumerate("IQ"):
        residual = np.concatenate([values[stokes] for _, values in results])
        assert relative_error(chunk.values[stokes] - residual, exact[index]) <= 1e-4


def test_gaussians_and_sources_between_pixels_or_off_the_image():
    rng = np.random.default_rng(7)
    chunk, facets, _ = observation(rng)
    chunk = with_gains(chunk)
    lm = np.vstack([rng.uniform(-0.04, 0.04, (20, 2)), [[0.5, -0.3]]])
    shapes = rng.uniform([2e-3, 1e-3, 0], [6e-3, 2e-3, np.pi], (21, 3)) * (np.arange(21) % 2)[:, None]

    found = predict(
        chunk, facets, components_at(facets, lm, lambda nu: np.ones((21, len(nu))), shapes=shapes), Engine(1e-5), "sums"
    )

    u, v, _ = chunk.uvw.T[..., None] * chunk.frequencies / C
    exact = 0
    for position, (major, minor, angle) in zip(lm, shapes):
        along, across = u * np.sin(angle) + v * np.cos(angle), u * np.cos(angle) - v * np.sin(angle)
        taper = np.exp(-(np.pi**2) * ((major * along) ** 2 + (minor * across) ** 2) / (4 * np.log(2)))
        exact = exact + taper * fringe(chunk.uvw, chunk.frequencies, *position)
    assert relative_error(found[0], exact) <= 1e-5


def test_a_blended_component_is_counted_once():
    rng = np.random.default_rng(8)
    chunk, facets, labels = observation(rng)
    y, x = np.argwhere(np.diff(labels, axis=1) != 0)[::15].T
    lm = np.stack(facets.grid.lm(x, y), -1)
    components = components_at(facets, lm, lambda nu: np.ones((len(x), len(nu))))

    found = predict(with_gains(chunk), replace(facets, blend=3.0), components, Engine(1e-4), "sums")

    assert relative_error(found[0], sum(fringe(chunk.uvw, chunk.frequencies, *position) for position in lm)) <= 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_faint_components_with_wild_spectra_raise_no_false_alarm(seed):
    rng = np.random.default_rng(seed)
    chunk, facets, labels = observation(rng)
    chunk = replace(chunk, uvw=chunk.uvw / 30)  # so that many channels share a node
    x, y, lm = points(rng, facets, 30)
    flux, speed = np.append(1, rng.normal(0, 1e-4, 29))[:, None], np.append(0, rng.uniform(5, 10, 29))[:, None]

    def spectra(frequencies):
        return flux * np.cos(speed * np.log(frequencies / 1.4e8))

    found = predict(chunk, facets, components_at(facets, lm, spectra), Engine(1e-4), "sums")

    exact = sum(
        values * sums.mueller(chunk, facet, "I") * fringe(chunk.uvw, chunk.frequencies, *position)
        for values, facet, position in zip(spectra(chunk.frequencies), labels[y, x], lm)
    )
    assert relative_error(found, exact) <= 1e-4


def exact_sky(chunk, labels, grid, x, y, fluxes, axes):
    """(4, row, chan) for `fluxes`, (component, chan), of Stokes I and `axes`, (component, 2, 3) FWHMs."""
    gains = {facet: sums.mueller(chunk, facet, "I") for facet in np.unique(labels)}
    total = 0
    for at, flux, axis in zip(zip(x, y), fluxes, axes):
        taper = np.exp(
            -np.square(np.pi * chunk.uvw @ axis.T).sum(1)[:, None] * (chunk.frequencies / C) ** 2 / np.log(16)
        )
        total += (
            gains[labels[round(at[1]), round(at[0])]]
            * flux
            * taper
            * fringe(chunk.uvw, chunk.frequencies, *grid.lm(*at))
        )
    return total


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize(("cell", "flat", "widest"), [(2e-4, False, 30), (8e-4, False, 6), (2e-4, True, 12)])
def test_a_crowd_of_points_and_gaussians_on_a_grid(variant, cell, flat, widest, accuracy):
    rng = np.random.default_rng(widest)
    chunk = replace(random_chunk(rng, np.linspace(1.2e8, 1.7e8, 12), 0.3 / cell, dumps=16), values={})
    facets, labels = random_facets(rng, 120, 110, cell, 2)
    chunk = with_gains(chunk, random_factor(rng, chunk, 2, 2))
    count, grid = 400, facets.grid
    x, y = rng.uniform(0, [119, 109], (count, 2)).T
    major = cell * widest ** rng.random(count) * (rng.random(count) < 0.6)
    minor, angle = major * rng.uniform(0, 1, count), rng.uniform(0, np.pi, count)
    lm = np.stack(grid.lm(x, y), -1)
    axes = np.moveaxis([major * [np.sin(angle), np.cos(angle)], minor * [np.cos(angle), -np.sin(angle)]], -1, 0)
    depths = rng.uniform(-0.1, 0.1, (count, 2)) * major[:, None] if flat else -(axes @ lm[..., None])[..., 0]
    flux, index, curvature = rng.pareto(1, (count, 1)), *rng.normal(0, 0.6, (2, count, 1))

    def spectra(frequencies):
        return flux * (frequencies / 1.4e8) ** (index + curvature * np.log(frequencies / 1.4e8))

    components = components_at(facets, lm, spectra, shapes=np.column_stack([major, minor, angle]), depths=depths)
    found = predict(chunk, facets, components, Engine(accuracy), "cells")

    exact = exact_sky(chunk, labels, grid, x, y, spectra(chunk.frequencies), np.dstack([axes, depths]))
    assert relative_error(found, exact) <= accuracy


@pytest.mark.parametrize("way", GRIDS)
@pytest.mark.parametrize(("bands", "channels"), [(4, 12), (12, 64), (32, 64), (48, 128)])
def test_polarised_spectra_that_swing_from_band_to_band(bands, channels, way):
    rng = np.random.default_rng(bands)
    chunk = replace(random_chunk(rng, np.linspace(9e8, 1.65e9, channels), 100, dumps=8), values={})
    facets, _ = random_facets(rng, 96, 96, 1e-4, 1)
    x, y, lm = points(rng, facets, 20)
    nodes = model_frequencies(chunk.frequencies, 2 * bands + 1)
    flux = rng.normal(size=(20, 4, len(nodes))) * [[0], [0.1], [0.1], [0.02]]
    flux[:, 0] = (nodes / 1e9) ** rng.normal(-0.7, 0.3, (20, 1))
    model = Model(facets.grid, "IQUV", nodes, x, y, flux, True)

    found = predict(chunk, facets, Components.from_model(model), Engine(1e-4), way)

    fringes = [fringe(chunk.uvw, chunk.frequencies, *position) for position in lm]
    for values, exact in zip(found, np.einsum("psc,prc->src", model.at(chunk.frequencies), fringes)):
        assert relative_error(values, exact) <= 1e-4


@pytest.mark.parametrize("way", GRIDS)
def test_bright_components_that_cancel_each_other(way):
    rng = np.random.default_rng(4)
    chunk = replace(random_chunk(rng, np.linspace(1.2e8, 1.7e8, 24), 400, dumps=60), values={})
    facets, labels = random_facets(rng, 120, 110, 8e-4, 1)
    x, y = np.add.outer([3, 100, 60], [0, 1, 2]).ravel(), np.repeat([5, 20, 105], 3)
    flux = np.tile([1, -2, 1], 3)[:, None]
    index = rng.normal(-0.7, 0.01, (9, 1))

    def spectra(frequencies):
        return flux * (frequencies / 1.4e8) ** index

    components = components_at(facets, np.stack(facets.grid.lm(x, y), -1), spectra)
    found = predict(chunk, facets, components, Engine(1e-3), way, plans=3)

    exact = exact_sky(chunk, labels, facets.grid, x, y, spectra(chunk.frequencies), np.zeros((9, 2, 3)))
    assert 3e-3 < np.sqrt(np.mean(np.abs(exact[0]) ** 2)) / np.linalg.norm(flux) < 0.05  # but is above rounding
    assert relative_error(found, exact) <= 1e-3

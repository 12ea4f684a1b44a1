"""Whole sky models, with spectra, shapes and smearing, against sums written out here."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.gridding.data.smearing import Smearing
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.prediction import Predictor
from facetflow.stages.core.gridding.self_check import check_prediction, sample_baselines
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


def predict(chunk, facets, components, engine, gridded):
    """`gridded` makes direct sums seem dear or cheap."""

    class Priced(Workload):
        def sum_cost(self, extent, count):
            return np.inf if gridded else 0.0

    workload = Priced.measure([chunk], engine.accuracy, facets.grid)
    sky = arrange_sky(components, facets, chunk.frequencies, workload)
    assert all(bool(patch.tile) == gridded for group in sky.groups for patch in group.members)
    predictor = Predictor(engine, workload, sky)
    check_prediction(predictor, sample_baselines([chunk]))
    ((_, values),) = predictor.add_to([(0, chunk)])
    return sums.stacked(chunk, values)


def points(rng, facets, count):
    x, y = rng.integers(0, [facets.grid.width, facets.grid.height], (count, 2)).T
    return x, y, np.stack(facets.grid.lm(x, y), -1)


def components_at(facets, lm, spectra, **more):
    return Components(facets.grid.centre.radec(lm), "J2000", "I", lambda nu: spectra(nu)[:, None], **more)


@pytest.mark.parametrize("gridded", [False, True])
@pytest.mark.parametrize(("accuracy", "band"), [(1e-2, (3e7, 7e7)), (1e-4, (3e7, 7e7)), (1e-5, (1.2e8, 1.7e8))])
@pytest.mark.parametrize("kind", SPECTRA)
def test_spectra_are_right_in_every_channel(kind, accuracy, band, gridded):
    rng = np.random.default_rng(5)
    chunk, facets, labels = observation(rng, band)
    x, y, lm = points(rng, facets, 12)
    parameter = rng.uniform(-1, 1, (12, 1))

    def spectra(frequencies):
        return SPECTRA[kind](frequencies / np.mean(band), parameter)

    found = predict(chunk, facets, components_at(facets, lm, spectra), Engine(accuracy), gridded)

    exact = sum(
        flux * sums.mueller(chunk, facet, "I") * fringe(chunk.uvw, chunk.frequencies, *position)
        for flux, facet, position in zip(spectra(chunk.frequencies), labels[y, x], lm)
    )
    assert relative_error(found, exact) <= accuracy


@pytest.mark.parametrize("gridded", [False, True])
def test_smearing_is_the_mean_over_each_interval_and_channel(gridded):
    rng = np.random.default_rng(6)
    chunk, facets, labels = observation(rng, channels=24)
    baselines = rng.normal(size=(10, 3)) * np.geomspace(100, 4000, 10)[:, None]
    seconds = chunk.time[:30] - 5e9
    chunk = replace(chunk, uvw=sums.track(baselines, seconds).reshape(-1, 3))
    x, y, lm = points(rng, facets, 9)
    components = components_at(facets, lm, lambda nu: np.tile((nu / 1.4e8) ** -0.7, (9, 1)))

    found = predict(chunk, facets, components, Engine(1e-4, smearing=Smearing.at(sums.DECLINATION, 1e-4)), gridded)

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


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("memory", [1e3, 6e5, 1e9])
def test_many_grids_and_sums_are_each_subtracted_once_in_any_memory(memory, threads):
    rng = np.random.default_rng(8)
    chunk = random_chunk(rng, np.linspace(1.2e8, 1.7e8, 40), 900, dumps=30)
    facets, labels = random_facets(rng, 120, 110, 8e-4, 30)
    chunk = with_gains(chunk, random_factor(rng, chunk, 30, 2))
    x, y, lm = points(rng, facets, 90)
    lm[0] += 0.1 * facets.grid.cell

    class Priced(Workload):
        def sum_cost(self, extent, count):
            return 1e15 * count

    workload = Priced.measure([chunk], 1e-4, facets.grid)
    components = components_at(facets, lm, lambda nu: np.ones((90, len(nu))))
    sky = arrange_sky(components, facets, chunk.frequencies, workload)
    assert 2 < sum(bool(group.members[0].tile) for group in sky.groups) < len(sky.groups)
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
        chunk, facets, components_at(facets, lm, lambda nu: np.ones((21, len(nu))), shapes=shapes), Engine(1e-5), False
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

    found = predict(with_gains(chunk), replace(facets, blend=3.0), components, Engine(1e-4), False)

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

    found = predict(chunk, facets, components_at(facets, lm, spectra), Engine(1e-4), False)

    exact = sum(
        values * sums.mueller(chunk, facet, "I") * fringe(chunk.uvw, chunk.frequencies, *position)
        for values, facet, position in zip(spectra(chunk.frequencies), labels[y, x], lm)
    )
    assert relative_error(found, exact) <= 1e-4

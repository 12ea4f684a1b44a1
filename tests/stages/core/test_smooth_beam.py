from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.sky.components import Components
from support.jones import (
    CENTRE,
    START,
    VLA,
    beam_on_sky,
    observation,
    parallactic_angle,
    run_stage,
    square_facets,
    squinted,
    write_beam,
)

FACETS = square_facets(side=4)
GRID = FACETS.grid
TIMES = START + np.linspace(0, 7 * 3600, 96)
PLANES = np.linspace(120e6, 180e6, 13)
FREQUENCIES = np.array([141e6, 147.7e6, 160e6])
X, Y = np.random.default_rng(0).integers(0, 64, (2, 40))


def wide(l, m, frequency):
    return squinted(l, m, frequency, width=0.08, squint=0.002)


def ringed(l, m, frequency):
    """Its first null crosses the centres of the corner facets at 150 MHz."""
    return np.sinc(np.hypot(l, m) * frequency / 150e6 / np.hypot(0.024, 0.024))[..., None, None] * np.eye(2)


def jones_of(folder, pattern, *flags, **observed):
    files = pattern if isinstance(pattern, str) else write_beam(folder, pattern, PLANES)
    return run_stage(
        folder, observation(TIMES, **observed), FACETS, "--beam-model=fits", f"--beam-files={files}", *flags
    )[1]


def direct(patterns, x, y, frequencies):
    """The root mean of |M|^2 over every time and baseline."""
    lm, angles = np.stack(GRID.lm(x, y), -1), parallactic_angle(TIMES, VLA)
    jones = [beam_on_sky(pattern, lm, angles, frequencies) for pattern in patterns]
    products = [jones[p] @ jones[q].conj().swapaxes(-1, -2) for p, q in zip(*np.triu_indices(len(jones), 1))]
    return np.sqrt(np.mean(np.sum(np.abs(products) ** 2, (-1, -2)) / 2, (0, 2)))


def facet_centres(x, y):
    return x // 16 * 16 + 8, y // 16 * 16 + 8


@pytest.fixture(scope="module")
def jones(tmp_path_factory):
    return jones_of(tmp_path_factory.mktemp("beam"), squinted)


def test_the_ratio_is_that_of_the_mean_beams(jones):
    beam, patterns = SmoothBeam([jones], FACETS), [squinted] * 2
    response = direct(patterns, X, Y, FREQUENCIES)
    np.testing.assert_allclose(beam.response(X, Y, FREQUENCIES), response, rtol=5e-3)
    expected = response / direct(patterns, *facet_centres(X, Y), FREQUENCIES)
    np.testing.assert_allclose(beam.ratio(X, Y, FREQUENCIES), expected, rtol=3e-3)
    assert np.ptp(expected) > 1


def test_unlike_antennas_are_averaged_over_baselines(tmp_path):
    write_beam(tmp_path, squinted, PLANES, prefix="a")
    write_beam(tmp_path, wide, PLANES, prefix="b")
    types = '--beam-antenna-types={"ST001": "b", "default": "a"}'
    beam = SmoothBeam([jones_of(tmp_path, f"{tmp_path}/$(stype)_$(corr)_$(reim).fits", types, antennas=3)], FACETS)
    expected = direct([squinted, wide, squinted], X, Y, FREQUENCIES)
    np.testing.assert_allclose(beam.response(X, Y, FREQUENCIES), expected, rtol=5e-3)


def test_each_frequency_is_served_by_the_sets_that_cover_it(tmp_path, jones):
    beam = SmoothBeam([jones, jones_of(tmp_path, wide, frequencies=[155e6, 175e6])], FACETS)
    frequencies = np.array([145e6, 158e6, 170e6])
    first, second = (direct([pattern] * 2, X, Y, frequencies) for pattern in (squinted, wide))
    expected = np.sqrt(first**2 * [1, 0.5, 0] + second**2 * [0, 0.5, 1])
    np.testing.assert_allclose(beam.response(X, Y, frequencies), expected, rtol=5e-3)
    image = beam.response_image(GRID.box, frequencies, [1, 2, 5])
    np.testing.assert_allclose(image[Y, X], np.sqrt(expected**2 @ [1, 2, 5] / 8), rtol=5e-3)


@pytest.mark.parametrize("blend", [0, 2.5])
def test_the_ratio_takes_the_steps_out_of_the_facets_beams(jones, blend):
    facets = replace(FACETS, blend=blend)
    beam = SmoothBeam([jones], facets)
    centres = beam.facet_response(150e6)[:, 0]
    stepped = sum(centre * facets.share(facet, GRID.box) for facet, centre in enumerate(centres))
    box = Box(3, 50, 10, 64)
    image = beam.ratio_image(box, 150e6)
    assert image.dtype == np.float32
    np.testing.assert_allclose(image * stepped[box.slices], beam.response_image(box, 150e6), rtol=1e-5)
    np.testing.assert_allclose(beam.ratio(X, Y, 150e6)[:, 0], beam.ratio_image(GRID.box, 150e6)[Y, X], rtol=1e-4)


def test_models_and_components_convert_alike(jones):
    beam = SmoothBeam([jones], FACETS)
    sky = Model(GRID, "IV", FREQUENCIES, X, Y, np.random.default_rng(1).normal(size=(40, 2, 3)), True)
    fitted = beam.to_facets(sky)
    assert not fitted.true_sky
    assert beam.to_facets(fitted).flux is fitted.flux
    np.testing.assert_allclose(fitted.flux, sky.flux * beam.ratio(X, Y, FREQUENCIES)[:, None])
    np.testing.assert_allclose(beam.to_true_sky(fitted).flux, sky.flux)
    np.testing.assert_allclose(beam.components_to_facets(Components.from_model(sky)).spectra(FREQUENCIES), fitted.flux)


def test_components_off_the_image_keep_their_flux(jones):
    radec = np.array([CENTRE.radec([0.05, 0]), [CENTRE.ra + np.pi + 0.01, -CENTRE.dec]])
    sky = Components(radec, "J2000", "I", lambda frequencies: np.full((2, 1, len(frequencies)), 3.0))
    assert np.all(SmoothBeam([jones], FACETS).components_to_facets(sky).spectra(FREQUENCIES) == 3)


def test_a_null_on_a_facets_centre_leaves_the_apparent_flux_bounded(tmp_path):
    beam = SmoothBeam([jones_of(tmp_path, ringed)], FACETS)
    frequencies, x, y = np.linspace(140e6, 160e6, 41), np.array([15]), np.array([15])
    sky = Components(CENTRE.radec(np.stack(GRID.lm(x, y), -1)), "J2000", "I", lambda nu: np.ones((1, 1, len(nu))))
    fitted = beam.components_to_facets(sky)
    assert not fitted.smooth
    centre = direct([ringed] * 2, *facet_centres(x, y), frequencies)
    apparent, expected = fitted.spectra(frequencies)[:, 0] * centre, direct([ringed] * 2, x, y, frequencies)
    assert np.all(apparent < 1.03 * expected)
    np.testing.assert_allclose(apparent[centre > 5e-4], expected[centre > 5e-4], rtol=0.01)


def test_without_a_beam_nothing_changes():
    beam = SmoothBeam([Jones([], "obs.ms", FACETS.centres)], FACETS)
    model = Model(GRID, "I", FREQUENCIES, X, Y, np.ones((40, 1, 3)), False)
    assert not beam
    assert beam.to_true_sky(model).true_sky
    assert beam.to_true_sky(model).flux is model.flux
    assert np.all(beam.ratio_image(GRID.box, 1e8) == 1)
    assert np.all(beam.ratio(X, Y, FREQUENCIES) == 1)


def test_an_empty_model_converts(jones):
    beam = SmoothBeam([jones], FACETS)
    sky = beam.to_true_sky(Model.empty(GRID, "I", FREQUENCIES))
    assert beam.components_to_facets(Components.from_model(sky)).spectra(FREQUENCIES).shape == (0, 1, 3)

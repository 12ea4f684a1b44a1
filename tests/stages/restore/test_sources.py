"""A model of points between pixels and of Gaussians."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.sky.read import read_sky
from facetflow.stages.restore.images import deliver
from facetflow.stages.restore.sky import gaussians, model_file
from support.run_products import CHANNELS, FREQUENCY, GRID, gaussian, power_laws, sources_model, write_run

X, Y = np.array([10.3, 31.4, 31.6, 60.5, 70.25, 50.7]), np.array([40.6, 20.2, 60.9, 40.1, 65.0, 12.4])
SHAPES = np.array([[0, 0, 0], [0, 0, 0], [0, 0, 0], [14, 6, 0.5], [1.5, 0.8, 2.0], [6, 0, -1.0]])
FLUX, ALPHA = np.array([2.0, 1, 1, 9, 3, 4]), np.array([-0.8, 0, 0.5, -1.5, -0.7, 0.2])
MODEL = sources_model(X, Y, SHAPES, power_laws(FLUX, ALPHA))
GAIN = np.where(np.arange(GRID.width) < 32, 0.5, 2.0)


@pytest.fixture(autouse=True)
def thin_strips(monkeypatch):
    monkeypatch.setattr(deliver, "LARGEST_STRIP_PIXELS", 1500)
    monkeypatch.setattr(model_file, "LARGEST_STRIP_PIXELS", 5000)


def plane(run, name):
    return fits.getdata(run.image(name))[0, 0].astype(float)


def restored_by_fft(beam):
    """Each source's visibility times the beam's, transformed on a grid so wide that nothing wraps."""
    north, west = np.fft.fftfreq(256)[:, None], np.fft.fftfreq(256)

    def taper(major, minor, angle):
        along, across = north * np.cos(angle) - west * np.sin(angle), north * np.sin(angle) + west * np.cos(angle)
        return np.exp(-(np.pi**2) * ((major * along) ** 2 + (minor * across) ** 2) / np.log(16))

    sky = sum(
        s * taper(*shape) * np.exp(-2j * np.pi * (west * x + north * y)) for x, y, shape, s in zip(X, Y, SHAPES, FLUX)
    )
    return np.fft.ifft2(sky * taper(*beam)).real[: GRID.height, : GRID.width] / taper(*beam).mean()


@pytest.mark.parametrize("threads", [1, 2])
def test_the_restored_image_is_the_sources_under_the_beam_also_across_a_facets_edge(tmp_path, threads):
    run = write_run(tmp_path, model=MODEL)

    assert run.restore("--restore-beam", "[60arcsec, 45arcsec, 70deg]", "--threads", threads) == 0

    expected = restored_by_fft((6, 4.5, np.radians(70)))
    np.testing.assert_allclose(plane(run, "restored.int") - plane(run, "residual.int"), expected, atol=2e-6)
    np.testing.assert_allclose(plane(run, "restored.app"), plane(run, "restored.int") * GAIN, rtol=1e-6)
    np.testing.assert_allclose(plane(run, "alpha")[np.rint(Y).astype(int), np.rint(X).astype(int)], ALPHA, atol=2e-3)


def test_the_model_file_holds_the_sources_and_the_picture_of_the_model_image(tmp_path):
    run = write_run(tmp_path, model=MODEL)

    assert run.restore("--threads", 2) == 0

    model, pixels = Model.read(tmp_path / "out" / "model.h5"), np.zeros(GRID.shape)
    pixels[model.y, model.x] = model.at(np.array([FREQUENCY]))[:, 0, 0]
    np.testing.assert_allclose(plane(run, "model.int"), pixels, rtol=1e-5)
    np.testing.assert_allclose(plane(run, "model.app"), pixels * GAIN, rtol=1e-5)
    np.testing.assert_allclose(model.flux.sum(0), MODEL.sources.flux.sum(0), rtol=1e-9)
    for name in ("x", "y", "shapes", "flux"):
        np.testing.assert_array_equal(getattr(model.sources, name), getattr(MODEL.sources, name))
    assert model.true_sky and len(set(zip(model.x, model.y))) == len(model.x)
    marked = {path.stem for path in run.image("a").parent.iterdir() if fits.getheader(path).get("FFAPPROX")}
    assert marked == {"model.app", "model.int"}


@pytest.mark.parametrize("seed", range(3))
def test_a_picture_keeps_flux_and_centroid_and_has_no_negative_pixel(seed):
    rng, grid = np.random.default_rng(seed), ImageGrid(300, 300, GRID.cell, GRID.centre)
    rows, columns = np.indices(grid.shape)
    for major in [0, 0.3, 1, 2, 2.5, 4, 10, 25, 60]:
        for minor in (0, major * rng.uniform(0.3, 1), major):
            (x, y), angle = rng.uniform(140, 160, (2, 1)), rng.uniform(0, np.pi)
            source = replace(Sources.points(x, y, np.ones((1, 1, 1))), shapes=np.array([[major, minor, angle]]))

            image = gaussians.picture(source, grid).draw(np.ones((1, 1)), grid.box, np.float64)[0]

            assert image.min() == 0 and image.sum() == pytest.approx(1, abs=1e-5)
            assert ((image * columns).sum() / image.sum(), (image * rows).sum() / image.sum()) == pytest.approx(
                (x[0], y[0]), abs=2e-3
            )
            if minor >= 4:
                exact = gaussian(grid.shape, major, minor, np.degrees(angle), (y[0], x[0]))
                np.testing.assert_allclose(image * exact.sum(), exact, atol=1e-3)


def test_a_point_in_the_outer_half_of_an_edge_pixel_keeps_its_flux():
    corners = Sources.points(np.array([-0.4, 95.4]), np.array([80.3, -0.2]), np.ones((2, 1, 1)))

    assert gaussians.picture(corners, GRID).draw(np.ones((2, 1)), GRID.box).sum() == 2


def dish(x, y, frequency):
    return 0.5 ** (((x - 48) ** 2 + (y - 40) ** 2) / 40**2 * (frequency / 150e6) ** 2)


def test_with_a_beam_each_source_is_scaled_at_its_own_position_and_by_its_own_facet(tmp_path):
    sky, is_west = power_laws(FLUX, ALPHA), X[:, None] > 31.5

    def seen(frequencies):
        return sky(frequencies) * dish(X[:, None], Y[:, None], frequencies)[:, None]

    fitted = sources_model(X, Y, SHAPES, lambda f: seen(f) / dish(np.where(is_west, 64, 16), 40, f)[:, None])
    run = write_run(tmp_path, model=fitted, beam=dish)

    assert run.restore() == 0

    model = Model.read(tmp_path / "out" / "model.h5")
    np.testing.assert_allclose(model.sources.flux, sky(model.frequencies), rtol=1e-3)
    for name, expected in {
        "sources": sky(CHANNELS),
        "sources.app": seen(CHANNELS) * np.where(is_west, 2, 0.5)[..., None],
    }.items():
        found = read_sky(tmp_path / "out" / f"{name}.txt", GRID.centre)
        by_x = np.argsort(-GRID.centre.lmn(found.radec)[:, 0])
        np.testing.assert_allclose(found.spectra(CHANNELS)[by_x], expected[np.argsort(X)], rtol=3e-3)


def test_a_source_may_have_one_stokes_parameter_alone(tmp_path):
    x, y = np.array([50.5, 50.5, 20.0]), np.array([30.0, 30.0, 50.0])
    model = sources_model(x, y, np.zeros((3, 3)), power_laws(np.diag([3.0, -1, 0.5]), [-1, 0, 0]), stokes="IQU")
    run = write_run(tmp_path, stokes="IQU", model=model)

    assert run.restore() == 0

    np.testing.assert_allclose(fits.getdata(run.image("model.int")).sum((1, 2, 3)), [3, -1, 0.5], rtol=1e-5)
    listed = read_sky(tmp_path / "out" / "sources.txt", GRID.centre).spectra(np.array([FREQUENCY]))[..., 0]
    np.testing.assert_allclose(listed, [[0, 0, 0.5, 0], [3, -1, 0, 0]], rtol=1e-5)


def test_an_empty_model_of_sources_restores_to_the_residual(tmp_path):
    run = write_run(tmp_path, model=MODEL.with_sources(MODEL.sources.select(np.zeros(0, int))), beam=dish)

    assert run.restore() == 0

    np.testing.assert_array_equal(plane(run, "restored.app"), plane(run, "residual.app"))
    assert not len(Model.read(tmp_path / "out" / "model.h5").x)

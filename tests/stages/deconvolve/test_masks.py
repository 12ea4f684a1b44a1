"""Cleaning under a user's mask, and under the automatic one."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.deconvolve.cli import main
from support.masks import wcs_of, write_mask
from support.telescope import Source, Telescope, measure, power_law


@pytest.mark.parametrize("algorithm", ["hmp", "ssd", "hogbom"])
def test_all_flux_stays_inside_the_users_mask(tmp_path, algorithm):
    inside, outside = Source(30, 40, power_law(5, 0), width=7), Source(75, 40, power_law(0.1, 0))
    telescope = Telescope(tmp_path, [inside, outside], noise=1e-3)
    box, pixels = Box(18, 43, 25, 55), np.zeros(telescope.grid.shape, bool)
    pixels[box.slices] = True
    path = write_mask(tmp_path / "m.fits", pixels, wcs_of(telescope.grid))

    verdict, model = telescope.clean(algorithm=algorithm, mask=path)

    assert pixels[model.y, model.x].all()
    assert measure(model, inside, 20).mean() == pytest.approx(5, rel=0.05)
    np.testing.assert_array_equal(Mask.read(verdict.mask).pixels(telescope.grid.box), pixels)


@pytest.mark.parametrize(("mask", "cleans_noise"), [("auto", False), ("none", True)])
def test_the_automatic_mask_follows_the_local_noise(tmp_path, mask, cleans_noise):
    source = Source(40, 100, power_law(0.015, 0))
    telescope = Telescope(tmp_path, [source], size=(320, 192), bands=1, noise=1e-3)
    arguments = telescope.arguments(0)
    cube = Cube.read(tmp_path / "cycle0" / "cube.h5")
    pixels = cube.pixels[...] * np.interp(np.arange(320), [160, 290], [1, 10]).astype("f4")
    replace(cube, pixels=pixels).write(tmp_path / "cycle0" / "cube.h5")

    assert main([*arguments, "--deconvolve-threshold=5mJy", f"--deconvolve-mask={mask}", "--deconvolve-scales=0"]) == 0

    model = Model.read(tmp_path / "cycle0" / "model.h5")
    assert measure(model, source).mean() == pytest.approx(0.015, rel=0.25)
    assert (np.count_nonzero(model.x > 160) > 20) == cleans_noise


def test_a_file_adds_to_the_automatic_mask(tmp_path):
    sources = [Source(20, 20, power_law(1, 0)), Source(70, 60, power_law(5e-3, 0)), Source(30, 70, power_law(5e-3, 0))]
    telescope = Telescope(tmp_path, sources, noise=2e-4)
    pixels = np.zeros(telescope.grid.shape, bool)
    pixels[55:66, 65:76] = True
    path = write_mask(tmp_path / "m.fits", pixels, wcs_of(telescope.grid))

    verdict, model = telescope.clean(mask=f"[auto, {path}]", mask_threshold=50, threshold="3sigma")

    np.testing.assert_allclose([measure(model, source).mean() for source in sources], [1, 5e-3, 0], atol=1e-3)
    assert Mask.read(verdict.mask).pixels(telescope.grid.box)[[20, 60, 70], [20, 70, 30]].tolist() == [1, 1, 0]


@pytest.mark.parametrize("sigmas", [1, 0.5])
def test_cleaning_under_the_noise_keeps_to_the_mask(tmp_path, sigmas):
    source = Source(50.3, 44.6, power_law(0.5, -0.7), width=10)
    telescope = Telescope(tmp_path, [source], noise=1e-3)

    verdict, model = telescope.clean(threshold=f"{sigmas}sigma")

    residual = telescope.residual(model).mean(0)[0] / 1e-3
    assert "noise is reached" in verdict.reason
    assert residual[38:52, 43:57].max() < sigmas + 0.5
    assert np.hypot(model.sources.x - source.x, model.sources.y - source.y).max() < 25
    assert residual[:15].std() == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(
    ("threshold", "found"), [("[50mJy, 3sigma]", 1), ("[1mJy, 50sigma]", 1), ("[1mJy, 3sigma]", 2)]
)
def test_of_two_thresholds_the_higher_holds(tmp_path, threshold, found):
    sources = [Source(20, 20, power_law(1, 0)), Source(70, 60, power_law(0.02, 0))]

    _, model = Telescope(tmp_path, sources, noise=1e-3).clean(threshold=threshold)

    assert sum(measure(model, source).any() for source in sources) == found


@pytest.mark.parametrize("as_limit", [True, False])
def test_a_file_can_limit_the_automatic_mask(tmp_path, as_limit):
    inside, outside = Source(20, 40, power_law(0.1, 0)), Source(85, 40, power_law(0.02, 0))
    telescope = Telescope(tmp_path, [inside, outside], noise=1e-3)
    pixels = np.zeros(telescope.grid.shape, bool)
    pixels[:, :70] = True
    path = write_mask(tmp_path / "m.fits", pixels, wcs_of(telescope.grid))

    _, model = telescope.clean(mask=path, mask_as_limit=as_limit, threshold="1sigma")

    assert measure(model, inside).mean() == pytest.approx(0.1, rel=0.1)
    assert pixels[model.y, model.x].all()
    assert (np.hypot(model.x - inside.x, model.y - inside.y) > 15).any() != as_limit

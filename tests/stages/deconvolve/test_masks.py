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

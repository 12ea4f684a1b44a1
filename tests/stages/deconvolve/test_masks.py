"""Masks from FITS files, and from the local noise."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.deconvolve.cli import main
from facetflow.stages.deconvolve.fits_mask import read_fits_mask
from support.run_products import GRID
from support.telescope import Source, Telescope, measure, power_law


def wcs_of(grid, projection="SIN"):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys, wcs.wcs.equinox = [f"RA---{projection}", f"DEC--{projection}"], "FK5", 2000
    wcs.wcs.crval, wcs.wcs.cdelt = np.degrees([grid.centre.ra, grid.centre.dec]), np.degrees([-grid.cell, grid.cell])
    wcs.wcs.crpix = grid.width // 2 + 1, grid.height // 2 + 1
    return wcs


def write_mask(path, pixels, wcs):
    fits.writeto(path, np.asarray(pixels, "f4"), wcs.to_header())
    return path


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12)))
def test_runs_hold_the_pixels(pixels):
    grid = replace(GRID, width=pixels.shape[1], height=pixels.shape[0])

    np.testing.assert_array_equal(Mask.from_pixels(grid, pixels).pixels(grid.box.grown(2)), np.pad(pixels, 2))


def test_a_cube_with_blanks_on_a_larger_grid_of_the_same_pixels(tmp_path):
    larger = replace(GRID, width=GRID.width + 10, height=GRID.height + 6)
    planes = np.random.default_rng(0).choice([0, np.nan, 1, -2], (1, 2, *larger.shape), p=[0.6, 0.2, 0.1, 0.1])

    mask = read_fits_mask(write_mask(tmp_path / "m.fits", planes, wcs_of(larger)), GRID)

    np.testing.assert_array_equal(mask.pixels(GRID.box), np.nan_to_num(planes).any((0, 1))[3:-3, 5:-5])


@pytest.mark.parametrize("cells", [0.3, 1.7])
def test_a_mask_on_another_grid_is_reprojected(tmp_path, cells):
    centre = replace(GRID.centre, ra=GRID.centre.ra + 9 * GRID.cell)
    other = replace(GRID, width=400, height=380, cell=cells * GRID.cell, centre=centre)
    wcs = wcs_of(other, "TAN")
    wcs.wcs.pc = [[0.8, 0.6], [-0.6, 0.8]]
    spot = wcs_of(GRID).pixel_to_world(30, 50)
    disc = wcs.pixel_to_world(*np.indices(other.shape)[::-1]).separation(spot).rad < 12 * GRID.cell

    found = read_fits_mask(write_mask(tmp_path / "m.fits", disc, wcs), GRID).pixels(GRID.box)

    radius = np.hypot(*(np.indices(GRID.shape) - np.reshape([50, 30], (2, 1, 1))))
    assert found[radius < 10.5].all() and not found[radius > 13.5].any()


def test_one_pixel_of_a_finer_mask_is_not_lost(tmp_path):
    finer = replace(GRID, width=50, height=50, cell=GRID.cell / 5)
    pixels = np.zeros(finer.shape)
    pixels[25 + 11, 25 - 9] = 1

    mask = read_fits_mask(write_mask(tmp_path / "m.fits", pixels, wcs_of(finer)), GRID)

    assert mask.runs.tolist() == [[GRID.height // 2 + 2, GRID.width // 2 - 2, GRID.width // 2 - 1]]


def test_useless_masks_are_refused(tmp_path):
    opposite = replace(GRID, centre=replace(GRID.centre, ra=GRID.centre.ra + np.pi, dec=-GRID.centre.dec))
    write_mask(tmp_path / "empty.fits", np.zeros(GRID.shape), wcs_of(GRID))
    write_mask(tmp_path / "elsewhere.fits", np.ones(GRID.shape), wcs_of(opposite))
    fits.writeto(tmp_path / "bare.fits", np.ones(GRID.shape))
    (tmp_path / "text.fits").write_text("circle(1, 2, 3)")
    reasons = {"empty": "zero or NaN", "elsewhere": "lies on the image", "bare": "no RA", "text": "not a valid FITS"}

    for name, reason in (reasons | {"absent": "cannot be read"}).items():
        with pytest.raises(InputError, match=f"{name}.fits.*{reason}"):
            read_fits_mask(tmp_path / f"{name}.fits", GRID)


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

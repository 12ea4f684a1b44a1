"""Masks from FITS images and DS9 regions, and the settings that name them."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from facetflow.stages.core.options.declare import dump_options, parse_options
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.deconvolve.public import read_user_mask
from support.masks import wcs_of, write_mask
from support.run_products import GRID

Y, X = np.indices(GRID.shape)


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12)))
def test_runs_hold_the_pixels(pixels):
    grid = replace(GRID, width=pixels.shape[1], height=pixels.shape[0])

    np.testing.assert_array_equal(Mask.from_pixels(grid, pixels).pixels(grid.box.grown(2)), np.pad(pixels, 2))


def test_a_cube_with_blanks_on_a_larger_grid_of_the_same_pixels(tmp_path):
    larger = replace(GRID, width=GRID.width + 10, height=GRID.height + 6)
    planes = np.random.default_rng(0).choice([0, np.nan, 1, -2], (1, 2, *larger.shape), p=[0.6, 0.2, 0.1, 0.1])

    mask = read_user_mask([write_mask(tmp_path / "m.fits", planes, wcs_of(larger))], GRID)

    np.testing.assert_array_equal(mask.pixels(GRID.box), np.nan_to_num(planes).any((0, 1))[3:-3, 5:-5])


@pytest.mark.parametrize("cells", [0.3, 1.7])
def test_a_mask_on_another_grid_is_reprojected(tmp_path, cells):
    centre = replace(GRID.centre, ra=GRID.centre.ra + 9 * GRID.cell)
    other = replace(GRID, width=400, height=380, cell=cells * GRID.cell, centre=centre)
    wcs = wcs_of(other, "TAN")
    wcs.wcs.pc = [[0.8, 0.6], [-0.6, 0.8]]
    spot = wcs_of(GRID).pixel_to_world(30, 50)
    disc = wcs.pixel_to_world(*np.indices(other.shape)[::-1]).separation(spot).rad < 12 * GRID.cell

    found = read_user_mask([write_mask(tmp_path / "m.fits", disc, wcs)], GRID).pixels(GRID.box)

    radius = np.hypot(*(np.indices(GRID.shape) - np.reshape([50, 30], (2, 1, 1))))
    assert found[radius < 10.5].all() and not found[radius > 13.5].any()


def test_one_pixel_of_a_finer_mask_is_not_lost(tmp_path):
    finer = replace(GRID, width=50, height=50, cell=GRID.cell / 5)
    pixels = np.zeros(finer.shape)
    pixels[25 + 11, 25 - 9] = 1

    mask = read_user_mask([write_mask(tmp_path / "m.fits", pixels, wcs_of(finer))], GRID)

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
            read_user_mask([tmp_path / f"{name}.fits"], GRID)


@given(arrays(bool, (4, 5, 7)))
def test_masks_combine_as_their_pixels_do(planes):
    grid = replace(GRID, width=7, height=5)
    masks = [Mask.from_pixels(grid, plane) for plane in planes]

    combined = Mask.union(grid, masks[:2], without=masks[2:])

    np.testing.assert_array_equal(combined.runs, Mask.from_pixels(grid, planes[:2].any(0) & ~planes[2:].any(0)).runs)


def at(x, y, frame="fk5"):
    position = wcs_of(GRID).pixel_to_world(x, y).transform_to(frame, merge_attributes=False)
    return f"{position.ra.to_string(units.hour, sep=':', precision=5)},{position.dec.to_string(sep=':', precision=4)}"


def write_regions(path, *lines):
    path.write_text("\n".join(["# Region file format: DS9 version 4.1", *lines]))
    return path


def disc(x, y, radius):
    return np.hypot(X - x, Y - y) < radius


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["fk5", f'circle({at(30, 50)},73")'], disc(30, 50, 7.3)),
        (["fk4", f'circle({at(30, 50, "fk4")},73")'], disc(30, 50, 7.3)),
        (["fk5", f'circle({at(-20, 3)},253")'], disc(-20, 3, 25.3)),
        (["fk5", f'box({at(60, 20)},50",130",90)'], (abs(X - 60) < 6.5) & (abs(Y - 20) < 2.5)),
        (["fk5", f'ellipse({at(40, 40)},203",47",45)'], np.hypot((X + Y - 80) / 20.3, (Y - X) / 4.7) < 2**0.5),
        (["fk5", f"polygon({at(9.5, 9.5)},{at(41, 9.5)},{at(9.5, 41)})"], (X > 9.5) & (Y > 9.5) & (X + Y < 50.5)),
        (["fk5", f'-circle({at(30, 50)},33")', f'circle({at(30, 50)},73")'], disc(30, 50, 7.3) & ~disc(30, 50, 3.3)),
        (["fk5", f'-circle({at(30, 50)},33")'], ~disc(30, 50, 3.3)),
        (["fk5", f"point({at(5.2, 6.9)})", f'circle({at(8.4, 3.4)},1")'], disc(5, 7, 0.5) | disc(8, 3, 0.5)),
    ],
    ids=["circle", "B1950", "over the edge", "box", "ellipse", "polygon", "hole", "only a hole", "under a pixel"],
)
def test_regions_cover_the_pixels_inside_them(tmp_path, lines, expected):
    mask = read_user_mask([write_regions(tmp_path / "mask.reg", *lines)], GRID)

    np.testing.assert_array_equal(mask.pixels(GRID.box), expected)


def test_files_add_up_and_are_known_by_their_content(tmp_path):
    image = write_mask(tmp_path / "m.fits.gz", disc(30, 50, 9), wcs_of(GRID)).rename(tmp_path / "image")
    regions = write_regions(tmp_path / "drawn", "fk5", f'circle({at(38, 50)},73")', f'-circle({at(30, 50)},33")')

    mask = read_user_mask([str(image), str(regions)], GRID)

    np.testing.assert_array_equal(mask.pixels(GRID.box), disc(30, 50, 9) | disc(38, 50, 7.3))


def test_a_file_that_adds_nothing_is_an_error_only_if_nothing_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr(log.record, "warnings", [])
    away = write_regions(tmp_path / "away.reg", "fk5", f'circle({at(300, 50)},73")')
    here = write_regions(tmp_path / "here.reg", "fk5", f'circle({at(30, 50)},73")')

    with pytest.raises(InputError, match=r"away\.reg lies on the image.*blank\.reg has no shapes"):
        read_user_mask([away, write_regions(tmp_path / "blank.reg")], GRID)
    assert not len(read_user_mask([away], GRID, may_be_empty=True).runs)
    np.testing.assert_array_equal(read_user_mask([away, here], GRID).pixels(GRID.box), disc(30, 50, 7.3))
    assert log.record.warnings and all("away.reg" in warning for warning in log.record.warnings)


@pytest.mark.parametrize(
    ("given_value", "files", "automatic"),
    [
        ("Auto", (), True),
        ("none", (), False),
        ("m.fits", ("m.fits",), False),
        (["auto"], (), True),
        (["m.fits", "AUTO", "a.reg", "m.fits"], ("m.fits", "a.reg"), True),
    ],
)
def test_the_mask_setting(given_value, files, automatic):
    options = parse_options(DeconvolveOptions, {"mask": given_value})

    assert (options.mask_files, options.masks_automatically) == (files, automatic)
    assert parse_options(DeconvolveOptions, dump_options(options)) == options


@pytest.mark.parametrize(
    ("given_value", "jy", "sigma"),
    [("auto", None, None), (0, 0, None), (["2sigma"], None, 2), (["0.5 sigma", "5mJy"], 0.005, 0.5)],
)
def test_the_threshold_setting(given_value, jy, sigma):
    options = parse_options(DeconvolveOptions, {"threshold": given_value})

    assert (options.threshold_jy, options.threshold_sigma) == (jy, sigma)
    assert parse_options(DeconvolveOptions, dump_options(options)) == options


@pytest.mark.parametrize(
    "settings",
    [{"mask": value} for value in ([], ["none", "m.fits"], [["m.fits"]], [None])]
    + [{"threshold": value} for value in ([], ["1mJy", "2mJy"], ["auto", "1mJy"], ["1mJy", "1sigma", "2sigma"])],
    ids=str,
)
def test_lists_that_mean_nothing_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        parse_options(DeconvolveOptions, settings)

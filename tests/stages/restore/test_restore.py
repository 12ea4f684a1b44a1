import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.restore.images import deliver
from support.run_products import (
    CHANNEL_WEIGHTS,
    CHANNELS,
    FREQUENCY,
    GRID,
    gaussian,
    model_of,
    power_laws,
    write_run,
)

X, Y, FLUX, ALPHA = [10, 60, 33, 95], [40, 20, 70, 0], np.array([2.0, 5.0, 1.0, 3.0]), [-0.8, 0.5, 0.0, -2.0]
MODEL = model_of(X, Y, power_laws(FLUX, ALPHA))
SHARES = np.array([4, 8]) / 12
GAIN = np.where(np.arange(GRID.width) < 32, 0.5, 2.0)
DIRTY_FILES = {"dirty.app", "dirty.int", "psf", "norm"}
OTHER_FILES = {f"{kind}.{scale}" for kind in ("model", "residual", "restored") for scale in ("app", "int")}


@pytest.fixture(autouse=True)
def thin_strips(monkeypatch):
    monkeypatch.setattr(deliver, "LARGEST_STRIP_PIXELS", 1500)


def plane(run, name):
    return fits.getdata(run.image(name))[0, 0]


def wide(cube):
    return np.tensordot(SHARES, cube, 1)[0]


def smoothed(flux, header):
    widths = header["BMAJ"] * 360, header["BMIN"] * 360
    return sum(s * gaussian(GRID.shape, *widths, header["BPA"], (y, x)) for x, y, s in zip(X, Y, flux))


def warnings_of(run, *flags):
    assert run.restore("--record", run.folder / "record.json", *flags) == 0
    return " ".join(json.loads((run.folder / "record.json").read_text())["warnings"])


@pytest.mark.parametrize("threads", [1, 2])
def test_every_image_follows_from_the_model_the_cubes_and_the_gains(tmp_path, threads):
    run = write_run(tmp_path, model=MODEL)
    inside = np.random.default_rng(0).random(GRID.shape) < 0.1
    Mask.from_pixels(GRID, inside).write(tmp_path / "mask.h5")

    assert warnings_of(run, "--mask", tmp_path / "mask.h5", "--threads", threads) == ""

    header = fits.getheader(run.image("restored.int"))
    assert (header["BMAJ"] * 360, header["BMIN"] * 360, header["BPA"]) == pytest.approx((5, 3, 30), rel=0.01)
    assert header["CRVAL3"] == pytest.approx(FREQUENCY)
    model = np.zeros(GRID.shape)
    model[Y, X] = FLUX
    intrinsic = {"dirty": wide(run.dirty) / GAIN, "residual": wide(run.residual) / GAIN, "model": model}
    intrinsic["restored"] = smoothed(FLUX, header) + intrinsic["residual"]
    for name, expected in intrinsic.items():
        np.testing.assert_allclose(plane(run, f"{name}.int"), expected, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(plane(run, f"{name}.app"), expected * GAIN, rtol=1e-5, atol=2e-7)
    np.testing.assert_allclose(plane(run, "norm"), np.broadcast_to(GAIN, GRID.shape), rtol=1e-6)
    np.testing.assert_array_equal(plane(run, "mask"), inside)
    np.testing.assert_allclose(plane(run, "alpha")[Y, X], ALPHA, atol=1e-4)
    apparent, known = smoothed(FLUX, header) * GAIN, np.isfinite(plane(run, "alpha"))
    assert known[apparent > 0.02].all() and not known[apparent <= 0.01].any()


def test_the_psf_is_the_image_of_a_flat_source_and_has_the_size_of_the_image(tmp_path):
    bands = np.stack([gaussian((41, 41), 12, 12, 0), gaussian((41, 41), 8, 8, 0)])
    run = write_run(tmp_path, psf=bands, gains=[[1] * 6, [3] * 3 + [1] * 3])

    assert run.restore() == 0

    expected = np.zeros(GRID.shape)
    expected[20:61, 28:69] = np.average(bands, 0, SHARES * [3, 1])
    np.testing.assert_allclose(plane(run, "psf"), expected, atol=1e-6)
    assert "41 x 41" in str(fits.getheader(run.image("psf"))["COMMENT"])


def test_each_band_has_its_own_number_frequency_and_beam(tmp_path):
    run = write_run(tmp_path, model=MODEL, psf=np.stack([gaussian((41, 41), w, 3, 0) for w in (6, 4)]))

    assert run.restore("--restore-bands", "true") == 0

    for band, (number, channels, width) in enumerate([(0, slice(0, 3), 6), (2, slice(3, 6), 4)]):
        header = fits.getheader(run.image(f"bands/{number}/restored.int"))
        frequency = np.average(CHANNELS[channels], weights=CHANNEL_WEIGHTS[channels])
        assert (header["CRVAL3"], header["BMAJ"] * 360) == pytest.approx((frequency, width), rel=0.005)
        expected = smoothed(FLUX * (frequency / FREQUENCY) ** ALPHA, header) + run.residual[band, 0] / GAIN
        np.testing.assert_allclose(plane(run, f"bands/{number}/restored.int"), expected, rtol=1e-5, atol=1e-7)


def test_a_circular_beam_is_as_wide_as_the_fitted_major_axis(tmp_path):
    run = write_run(tmp_path, model=MODEL)

    assert run.restore("--restore-circular-beam", "true") == 0

    header = fits.getheader(run.image("restored.int"))
    assert (header["BMAJ"] * 360, header["BMIN"] * 360, header["BPA"]) == pytest.approx((5, 5, 0), rel=0.01)
    expected = smoothed(FLUX, header) + wide(run.residual) / GAIN
    np.testing.assert_allclose(plane(run, "restored.int"), expected, rtol=1e-5, atol=1e-7)


def test_a_dirty_run_removes_an_earlier_runs_files_but_not_the_users(tmp_path):
    run = write_run(tmp_path, model=MODEL)
    assert run.restore("--restore-bands", "true") == 0
    assert {path.stem for path in run.image("a").parent.glob("*.fits")} == DIRTY_FILES | OTHER_FILES | {
        "alpha",
        "alpha_error",
        "mask",
    }
    run.image("mine").touch()

    assert write_run(tmp_path).restore() == 0

    assert {path.stem for path in (tmp_path / "out").rglob("*")} == DIRTY_FILES | {"images", "mine"}


def dish(x, y, frequency):
    return 0.5 ** (((x - 48) ** 2 + (y - 40) ** 2) / 24**2 * (frequency / 150e6) ** 2)


@pytest.mark.parametrize("blend", [0.0, 1.5])
def test_with_a_beam_the_norm_is_smooth_and_the_model_is_the_true_sky(tmp_path, blend):
    x, y, flux, alpha = np.array([24, 70, 2]), np.array([40, 30, 2]), np.array([2.0, 3.0, 100.0]), [-0.7, 0.3, 0]
    centres, sky = np.array([[16], [64], [16]]), power_laws(flux, alpha)
    fitted = model_of(x, y, lambda f: sky(f) * (dish(x[:, None], y[:, None], f) / dish(centres, 40, f))[:, None])
    run = write_run(tmp_path, gains=(1, 1), model=fitted, beam=dish, blend=blend)

    assert run.restore("--restore-min-response", "0.05") == 0

    rows, columns = np.indices(GRID.shape)
    power = (dish(columns, rows, CHANNELS[:, None, None]) ** 2 * CHANNEL_WEIGHTS[:, None, None]).reshape(2, 3, -1)
    norm = (SHARES @ np.sqrt(power.sum(1) / [[4], [8]])).reshape(GRID.shape)
    np.testing.assert_allclose(plane(run, "norm"), norm, rtol=0.01 if blend else 2e-3)
    restored = plane(run, "restored.int")
    assert np.isnan(restored[norm < 0.04]).all() and np.isfinite(restored[norm > 0.06]).all()
    np.testing.assert_allclose(restored[y[:2], x[:2]], flux[:2], rtol=5e-3)
    np.testing.assert_allclose(plane(run, "alpha")[y[:2], x[:2]], alpha[:2], atol=2e-3)
    np.testing.assert_allclose(plane(run, "model.int")[y[:2], x[:2]], flux[:2], rtol=2e-4)
    assert plane(run, "restored.app")[2, 2] == pytest.approx(100 * norm[2, 2], rel=0.1)
    model = Model.read(tmp_path / "out" / "model.h5")
    assert model.true_sky
    np.testing.assert_allclose(model.at(CHANNELS), sky(CHANNELS)[::-1], rtol=0.01)  # the first is at 1% response


@pytest.mark.parametrize(("in_the_corner", "warned"), [(0.1, True), (0.001, False)])
def test_much_flux_where_the_beam_is_low_gets_a_warning(tmp_path, in_the_corner, warned):
    """The fluxes are as fitted through a facet's beam; the true flux in the corner is 30 times higher."""
    model = model_of(np.array([40, 2]), np.array([40, 2]), power_laws(np.array([2.0, in_the_corner]), [0, 0]))

    assert write_run(tmp_path, gains=(1, 1), model=model, beam=dish).restore("--restore-min-response", "0.05") == 0

    assert any("under restore.min_response" in warning for warning in log.record.warnings) == warned


@pytest.mark.parametrize("dead", [0, 1])
def test_a_direction_without_solutions_is_blank_and_the_other_is_unharmed(tmp_path, dead):
    run = write_run(tmp_path, gains=np.roll([0, 2.0], dead), model=MODEL)

    assert run.restore() == 0

    blank = (np.arange(GRID.width) >= 32) == dead
    for name in ("dirty.int", "restored.int", "residual.app"):
        assert np.isnan(plane(run, name)[:, blank]).all() and np.isfinite(plane(run, name)[:, ~blank]).all()
    np.testing.assert_allclose(plane(run, "dirty.int")[:, ~blank], wide(run.dirty)[:, ~blank] / 2, atol=1e-9)
    assert plane(run, "psf").max() == pytest.approx(1)


def test_a_facet_that_lacks_a_band_is_made_of_the_other(tmp_path):
    run = write_run(tmp_path, gains=[[0] * 3 + [1] * 3, [1] * 6])

    assert run.restore("--restore-bands", "true") == 0

    np.testing.assert_allclose(plane(run, "dirty.int")[:, :32], run.dirty[1, 0, :, :32])
    assert np.isnan(plane(run, "bands/0/dirty.app")[:, :32]).all()


def test_pixels_beyond_the_horizon_are_blank(tmp_path):
    grid = ImageGrid(96, 81, 0.026, GRID.centre)
    run = write_run(tmp_path, grid=grid, gains=(1, 1), model=model_of([48], [3], power_laws([1], [0]), grid))

    assert run.restore() == 0

    rows, columns = np.indices(grid.shape)
    for name in ("dirty.app", "restored.app", "restored.int", "norm"):
        np.testing.assert_array_equal(np.isnan(plane(run, name)), np.hypot(rows - 40, columns - 48) * 0.026 >= 1)


@pytest.mark.parametrize("stokes", ["IQV", "QU"])
def test_polarised_fluxes_keep_their_planes_and_signs(tmp_path, stokes):
    flux = np.array([[3.0, -1.0, 0.5][: len(stokes)]])
    run = write_run(tmp_path, stokes=stokes, model=model_of([50], [30], power_laws(flux, [-1]), stokes=stokes))

    assert run.restore() == 0

    expected = np.insert(flux[0], 2, np.nan) if stokes == "IQV" else flux[0]
    np.testing.assert_allclose(fits.getdata(run.image("restored.int"))[:, 0, 30, 50], expected, atol=5e-3)
    np.testing.assert_allclose(fits.getdata(run.image("model.int"))[:, 0, 30, 50], np.nan_to_num(expected), 1e-5)
    assert run.image("alpha").exists() == ("I" in stokes)


def test_an_empty_model_restores_to_the_residual(tmp_path):
    run = write_run(tmp_path, model=Model.empty(GRID, "I", MODEL.frequencies), beam=dish)

    assert run.restore() == 0

    np.testing.assert_array_equal(plane(run, "restored.app"), plane(run, "residual.app"))
    assert not plane(run, "model.int").any() and np.isnan(plane(run, "alpha")).all()


def test_one_band_gives_no_spectral_index(tmp_path):
    run = write_run(tmp_path, model=MODEL, gains=[[0] * 3 + [1] * 3] * 2)

    assert run.restore() == 0

    assert np.isnan(plane(run, "alpha")).all()


def test_a_chosen_beam_is_used_and_its_area_is_remarked_on(tmp_path):
    run = write_run(tmp_path, model=MODEL)

    assert "times the area" in warnings_of(run, "--restore-beam", "[60arcsec, 2arcmin, 10deg]")

    header = fits.getheader(run.image("restored.int"))
    assert (header["BMAJ"] * 3600, header["BMIN"] * 3600, header["BPA"]) == pytest.approx((120, 60, -80))
    expected = smoothed(FLUX, header) + wide(run.residual) / GAIN
    np.testing.assert_allclose(plane(run, "restored.int"), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("major", "minor", "message"), [(1, 1, "pixels wide"), (500, 4, "as long as")])
def test_a_lobe_that_the_grid_cannot_hold_gives_a_beam_and_a_warning(tmp_path, major, minor, message):
    run = write_run(tmp_path, model=MODEL, psf=gaussian((41, 41), major, minor, 0))

    assert message in warnings_of(run)

    assert fits.getheader(run.image("restored.int"))["BMIN"] * 360 == pytest.approx(minor, rel=0.3)
    np.testing.assert_allclose(plane(run, "restored.int")[Y, X], FLUX, atol=0.01)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("residual", {"sparsify": 10}, "one part in 10"),
        ("residual", {"grid": replace(GRID, width=97)}, "97 x 81"),
        ("model", {"stokes": "V"}, "Stokes V"),
        ("model", {"flux": MODEL.flux * np.nan}, "not finite"),
    ],
)
def test_a_file_of_another_run_is_refused_and_earlier_images_stay(tmp_path, capsys, name, change, message):
    run = write_run(tmp_path, model=MODEL)
    assert run.restore() == 0
    path = tmp_path / f"{name}.h5"
    replace((Model if name == "model" else Cube).read(path), **change).write(path)

    assert run.restore() == 1

    assert message in capsys.readouterr().err
    assert run.image("restored.int").exists()


def test_restore_imports_no_slow_library(tmp_path):
    flags = [*map(str, write_run(tmp_path, model=MODEL, beam=dish).flags), "--output", str(tmp_path / "out")]
    code = (
        f"import sys; from facetflow.stages.restore.cli import main; assert main({flags}) == 0; "
        "assert not {'astropy', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

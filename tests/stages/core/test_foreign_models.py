"""Sky models as WSClean, DDFacet and DP3 write and read them."""

import re

import numpy as np
import pytest
from astropy.io import fits

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.read import read_sky
from support.dp3 import dp3, needs_dp3
from support.measurement_sets import CENTRE, get_column, make_ms

CELL = 0.01  # degrees
BANDS = np.array([1.2e8, 1.4e8, 1.6e8])
WSCLEAN = {"BUNIT": "JY/BEAM", "BMAJ": 4 * CELL, "BMIN": 3 * CELL, "ORIGIN": "WSClean"}
DDFACET = {"BUNIT": "Jy/beam", "ORIGIN": "DDFacet 0.9", "CRVAL3": 0}


@pytest.fixture(autouse=True)
def _nothing_told_yet():
    log.record.warnings.clear()
    log.record.facts.clear()


def blob(fwhm, x=40, y=25):
    """Of peak 1; a single pixel if it has no width."""
    rows, columns = np.indices((64, 64))
    return 2 ** (-4 * ((columns - x) ** 2 + (rows - y) ** 2) / max(fwhm, 0.01) ** 2)


def write(path, pixels, **cards):
    axes = [("RA---SIN", 150.0, -CELL, 33), ("DEC--SIN", 50.0, CELL, 33), ("FREQ", 1.4e8, 2e7, 1), ("STOKES", 1, 1, 1)]
    header = {
        f"{key}{n}": value
        for n, axis in enumerate(axes, 1)
        for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX"), axis)
    }
    fits.writeto(path, np.float32(pixels)[None, None], fits.Header(header | {"BUNIT": "JY/PIXEL"} | cards))
    return path


def total(sky, frequencies=BANDS):
    return sky.spectra(np.array(frequencies)).sum(0)


def scatter(level):
    return level * np.random.default_rng(0).normal(size=(64, 64))


@pytest.mark.parametrize(
    ("name", "pixels", "cards", "warnings"),
    [
        ("w-MFS-model.fits", blob(0), WSCLEAN, 0),
        ("renamed.fits", blob(0), WSCLEAN, 0),
        ("w-MFS-model-pb.fits", blob(0) + 0.1 * blob(6) + scatter(1e-9), WSCLEAN, 0),  # multi-scale, made by FFTs
        ("w-MFS-model.fits", blob(6), WSCLEAN, 1),  # it could as well be a restored image with no noise
        ("image.int.model.fits", blob(0), DDFACET, 0),
        ("renamed.fits", blob(6), DDFACET, 0),
    ],
)
def test_a_model_labelled_jy_per_beam_is_read_per_pixel(tmp_path, name, pixels, cards, warnings):
    sky = read_sky(write(tmp_path / name, pixels, **cards), CENTRE)
    np.testing.assert_allclose(total(sky), pixels.sum(), 1e-5)
    assert len(log.record.warnings) == warnings


@pytest.mark.parametrize(
    ("name", "pixels", "cards"),
    [
        ("w-MFS-image.fits", blob(3, 40.4) + scatter(1e-4), WSCLEAN),
        ("w-MFS-image.fits", blob(3, 40.4), WSCLEAN),
        ("model.fits", blob(3) + scatter(1e-3), WSCLEAN),
        ("w-MFS-residual.fits", scatter(1), WSCLEAN),
        ("image.dirty.fits", blob(3) + scatter(1e-2), DDFACET),
        ("image.int.convmodel.fits", blob(3), DDFACET),
    ],
)
def test_an_image_that_is_really_per_beam_is_refused(tmp_path, name, pixels, cards):
    with pytest.raises(InputError, match="not the restored one"):
        read_sky(write(tmp_path / name, pixels, **cards), CENTRE)


def write_bands(folder, fluxes, part="", **cards):
    return [
        write(folder / f"w-{band:04d}{part}-model.fits", flux * blob(0), CRVAL3=BANDS[band], **cards)
        for band, flux in enumerate(fluxes)
    ]


def test_files_for_each_band_and_stokes_parameter_make_one_cube(tmp_path):
    paths = write_bands(tmp_path, 1e8 / BANDS, "-I") + write_bands(tmp_path, 1e7 / BANDS, "-U", CRVAL4=3)
    write(tmp_path / "w-MFS-I-model.fits", blob(0), **WSCLEAN)
    wanted = np.array([1.1e8, 1.3e8, 1.6e8])
    for given in paths[::-1], tmp_path / "w-*-model.fits":
        sky = read_sky(given, CENTRE)
        assert sky.stokes == "IU"
        np.testing.assert_allclose(total(sky, wanted), [1e8 / wanted, 1e7 / wanted], 1e-6)
    assert log.record.warnings == []
    with pytest.raises(InputError, match="Stokes U at 160 MHz"):
        read_sky(paths[:-1], CENTRE)


def test_one_band_alone_is_told(tmp_path):
    read_sky(write_bands(tmp_path, [1, 2, 3])[2], CENTRE)
    assert re.search(r"one band .*w-\*-model.fits", *log.record.warnings)


def test_an_empty_band_is_told_and_does_not_dim_its_neighbours(tmp_path):
    sky = read_sky(write_bands(tmp_path, [2, 0, 1]), CENTRE)
    np.testing.assert_allclose(total(sky, [1.1e8, 1.28e8, 1.4e8, 1.52e8]), [[2, 2, 0, 1]])
    assert re.match(r"33.3% .* empty \(140 MHz\)", *log.record.warnings)


def test_files_that_are_not_one_model_are_refused(tmp_path):
    first = write(tmp_path / "a.fits", blob(0))
    (tmp_path / "sky.txt").write_text("Format = Name, Type, Ra, Dec, I\na, POINT, 1rad, 1rad, 1\n")
    for other, message in [
        (write(tmp_path / "b-MFS-model.fits", blob(0)), "both hold Stokes I at 140 MHz"),
        (write(tmp_path / "moved.fits", blob(0), CRVAL3=1.6e8, CRVAL2=50.001), "different pixels"),
        (write(tmp_path / "bare.fits", blob(0), CRVAL3=0), "no frequency"),
        (tmp_path / "sky.txt", "only one --model"),
    ]:
        with pytest.raises(InputError, match=message):
            read_sky([first, other], CENTRE)


@pytest.mark.parametrize(
    ("pixels", "cards", "words"), [(blob(0), {"FFAPPROX": True}, "model.h5"), (0 * blob(0), {}, "empty")]
)
def test_a_picture_of_a_model_and_an_empty_one_are_told(tmp_path, pixels, cards, words):
    read_sky(write(tmp_path / "a.fits", pixels, **cards), CENTRE)
    assert re.search(words, *log.record.warnings)


def test_a_second_image_in_the_file_is_told(tmp_path):
    fits.append(write(tmp_path / "a.fits", blob(0)), blob(3))
    np.testing.assert_allclose(total(read_sky(tmp_path / "a.fits", CENTRE)), 1)
    assert re.search("only the first", *log.record.warnings)


def read_rows(folder, columns, *rows):
    lines = [f"s{number}, {row}" for number, row in enumerate(rows)]
    (folder / "sky.txt").write_text("\n".join([f"Format = Name, Type, Ra, Dec, I, {columns}", *lines, ""]))
    return read_sky(folder / "sky.txt", CENTRE)


@needs_dp3
@pytest.mark.parametrize(
    "values",
    [
        "POINT, {}, 1, 0.3, 0.2, 0.1, [-0.8, 0.2], true, 1.4e9, 1, 2.0",
        "POINT, {}, 1, 0.3, 0.2, 0.1, [-0.8], true, 1e8, 1",
        "POINT, {}, 1, 0.3, 0.2, 0.1, [-0.8], false, 1e8, 1, 2.5",
        "POINT, {}, 1, 0.3, 0.2, 0.1, [-0.8], true, 1e8, 0",
        ", {}, 1, 0.3, 0.2, 0.1, [-0.8], true, 1e8, , , 600, 300, 20",
    ],
)
def test_rotation_and_a_missing_type_mean_what_they_do_to_dp3(tmp_path, values):
    columns = "Q, U, V, SpectralIndex, LogarithmicSI, ReferenceFrequency, RotationMeasure, ReferenceWavelength"
    sky = read_rows(
        tmp_path, f"{columns}, MajorAxis, MinorAxis, Orientation", values.format(f"{CENTRE.ra}rad, {CENTRE.dec}rad")
    )
    ms = make_ms(tmp_path / "a.ms", windows=[BANDS], antennas=3, dumps=2)
    dp3(ms, "steps=[predict]", "predict.sourcedb=sky.txt")
    i, q, u, v = total(sky)
    assert abs(get_column(ms, "DATA") - np.stack([i + q, u + 1j * v, u - 1j * v, i - q], -1)).max() < 1e-5
    assert sky.shapes is None
    assert ["no Type" in warning for warning in log.record.warnings] == [True] * values.startswith(",")


@pytest.mark.parametrize(
    ("fluxes", "words"),
    [
        ([1, 2, 3e7], r"33.3% .* outliers.*\(line 4\)"),
        ([1, 2, 1, 2], r"50% .* repeat.*\(lines 4, 5\)"),
        ([0], "no flux"),
    ],
)
def test_sources_that_cannot_be_meant_are_placed(tmp_path, fluxes, words):
    read_rows(tmp_path, "Q", *(f"POINT, 1rad, 1rad, {flux}" for flux in fluxes))
    assert re.search(words, *log.record.warnings)


@pytest.mark.parametrize(("columns", "values"), [("RefType", "B1950"), ("PolarizedFraction, Q", "0.1, 0.2")])
def test_columns_that_would_be_passed_over_are_refused(tmp_path, columns, values):
    with pytest.raises(InputError, match=f"line 2: {columns.split(',')[0]}"):
        read_rows(tmp_path, columns, f"POINT, 1rad, 1rad, 1, {values}")


def test_real_models_get_no_warning(shared):
    for path in (shared / "data" / "skymodels").iterdir():
        if "nans" not in path.name:
            read_sky(path, CENTRE)
    assert log.record.warnings == []

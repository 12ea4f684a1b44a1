import math
import tarfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.parsing.positions import parse_position
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.placing import inside_region
from facetflow.stages.core.sky.read import read_sky
from support.dp3 import dp3, needs_dp3
from support.frames import by_casacore
from support.measurement_sets import CENTRE, C, get_column, make_ms

HEADER = "Format = Name, Type, Ra, Dec, I, SpectralIndex='[-1]', LogarithmicSI, ReferenceFrequency='1e8'\n"
FREQUENCIES = np.array([1e8, 2e8])


@pytest.fixture(autouse=True)
def _no_warnings_yet():
    log.record.warnings.clear()


def read_text(folder, text, centre=CENTRE):
    (folder / "sky.txt").write_text(text, encoding="utf-8")
    return read_sky(folder / "sky.txt", centre)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "a, POINT, 12:30:00, -00.30.00, 2",
        HEADER + "\n# remark\n,,,,\na,point,-11:30:00.0,-0:30:00,2.0,,,  # bright\n" + HEADER,
        '```csv\n"Format = Name","Ra","Dec","I","Spectral Index","reference_frequency"\na,12:30,-.5d,"2",-1,1e8\n```',
        HEADER + "a, POINT, 187.5deg, -0.5 deg, 2, [-2, 1], FALSE",
        HEADER + 'a, POINT, 187.30.00, -0d30m, 1, "[-1,0]", true, 2e8',
        "# (Name Type Ra Dec I ReferenceFrequency SpectralIndex) = format\na POINT 12h30m0s -0.30.0 2 1e8 [-1, 0]",
        "name;type;patch;ra;dec;i;referencefrequency;spectralindex\n;;p;nan;nan\na;POINT;p;12:30:0;-0.30.0;2;1e8;[-1]",
        "FORMAT = Name\tType=fixed'POINT'\tRa\tDec\tI\tSpectralIndex=[-1]\tReferenceFrequency=1e8\n\t12:30\t-.5d\t2",
    ],
)
def test_ways_to_write_one_source(tmp_path, text):
    sky = read_text(tmp_path, text)
    np.testing.assert_allclose(np.degrees(sky.radec), [[187.5, -0.5]])
    np.testing.assert_allclose(sky.spectra(FREQUENCIES), [[[2, 1]]])
    assert not log.record.warnings


@given(st.integers(0, 23), st.integers(0, 59), st.floats(0, 59.9), st.sampled_from(["+", "-", ""]))
def test_sexagesimals(whole, minutes, seconds, sign):
    ra, dec = parse_position(
        f"{whole}:{minutes}:{seconds:.9f}", f"{sign}{whole:02}.{minutes:02}.{seconds:012.9f}", bare_degrees=False
    )
    value = math.radians(whole + minutes / 60 + seconds / 3600)
    assert (ra, dec) == pytest.approx((15 * value, -value if sign == "-" else value), abs=1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a, POINT, 187.5, 12.3, 1", "degrees or as radians"),
        ("a, POINT, 1:0:0, 1.0.0, nan", "I is 'nan'"),
        ("a, POINT, 1:0:0, 1.0.0", "I is ''"),
        ("a, POINT, 1:0:0, 1.0.0, 1,5, [], true, 1e8", "decimal comma"),
        ("a, POINT, 1:0:0, 1.70.0, 1", "60 minutes"),
        ("a, POINT, 1:0:0, 1.0.0, 1, [-1], true, 150", "in Hz"),
        ("a, POINT, 1:0:0, 1.0.0, 1, [-1], maybe", "true or false"),
        ("a, GAUSSIAN, 1:0:0, 1.0.0, 1", "MajorAxis"),
        ("a, SHAPELET, 1:0:0, 1.0.0, 1", "only POINT and GAUSSIAN"),
        ("a, POINT, 1:0:0, 1.0.0, 1, [1e5]", "overflows"),
    ],
)
def test_text_refusals(tmp_path, row, message):
    with pytest.raises(InputError, match=f"sky.txt, line 2: .*{message}"):
        read_text(tmp_path, HEADER + row).spectra(FREQUENCIES)


def test_a_misspelt_column_is_refused_and_a_foreign_one_reported(tmp_path):
    with pytest.raises(InputError, match="Did you mean spectralindex"):
        read_text(tmp_path, HEADER.replace("SpectralIndex", "SpectralIndx") + "a, POINT, 1:0:0, 1.0.0, 1")
    read_text(tmp_path, "Format = Ra, Dec, I, Survey\n1:0:0, 1.0.0, 1, NVSS")
    assert "survey" in log.record.warnings[0]


def test_real_models(shared):
    for path in (shared / "data" / "skymodels").iterdir():
        if path.name == "lsmtool_nans.sky":
            with pytest.raises(InputError, match=r"line 49: .* is 'nan'"):
                read_sky(path, CENTRE)
            continue
        sky, text = read_sky(path, CENTRE), path.read_text()
        assert len(sky) == text.count("POINT") + text.count("GAUSSIAN")
        assert np.isfinite(sky.spectra(FREQUENCIES)).all()
    assert not log.record.warnings


def direct_sum(sky, uvw, frequencies):
    """(row, chan, stokes)"""
    u, v, w = uvw.T[..., None] * frequencies / C
    total = 0
    depths = np.zeros((len(sky), 2)) if sky.depths is None else sky.depths
    for (l, m, n), flux, (a, b, angle), (wa, wb) in zip(
        CENTRE.lmn(sky.radec), sky.spectra(frequencies), sky.shapes, depths
    ):
        along = a * (u * np.sin(angle) + v * np.cos(angle)) + wa * w
        across = b * (u * np.cos(angle) - v * np.sin(angle)) + wb * w
        exponent = 2j * np.pi * (u * l + v * m + w * (n - 1)) - np.pi**2 * (along**2 + across**2) / np.log(16)
        total = total + np.exp(exponent)[..., None] * flux.T
    return total


@needs_dp3
def test_every_column_means_what_it_does_to_dp3(tmp_path):
    sky = read_text(
        tmp_path,
        "Format = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency='1e8', SpectralIndex, LogarithmicSI, "
        "MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute\n, , p, 10:00:00, 50.00.00\n"
        "a, POINT, p, 10:01:00, 50.10.00, 3, 1, -0.5, 0.2, , [-0.7, 0.4, 0.9], true\n"
        "b, GAUSSIAN, p, 12:00:00, 60.00.00, 2, 0, 0.3, 0, , [1, -2], false, 300, 100, 30, false\n"
        "c, GAUSSIAN, p, 07:30:00, 35.00.00, 4, 0, 0, 0, , [], true, 300, 150, 70, true\n"
        "d, GAUSSIAN, p, 13:30:00, 65.00.00, 4, 0, 0, 0, , [], true, 100, 250, 160, true\n",
    )
    ms = make_ms(tmp_path / "a.ms", span=20000)
    dp3(tmp_path / "a.ms", "steps=[predict]", "predict.sourcedb=sky.txt")
    i, q, u, v = np.moveaxis(direct_sum(sky, get_column(ms, "UVW"), np.linspace(140e6, 160e6, 6)), -1, 0)
    np.testing.assert_allclose(np.stack([i + q, u + 1j * v, u - 1j * v, i - q], -1), get_column(ms, "DATA"), atol=2e-4)


@pytest.mark.parametrize(
    ("columns", "values", "at_reference"),
    [("Q, U", "0.3, 0.4", 0.3 + 0.4j), ("PolarizedFraction, PolarizationAngle", "0.1, 0.2", None)],
)
def test_rotation_measure(tmp_path, columns, values, at_reference):
    sky = read_text(tmp_path, f"{HEADER.strip()}, RotationMeasure, {columns}\na,POINT,1:0:0,1.0.0,2,,,,0.5,{values}")
    _, q, u, _ = sky.spectra(FREQUENCIES)[0]
    turn = np.exp(2j * 0.5 * (C / FREQUENCIES) ** 2)
    expected = turn * (at_reference / turn[0] if at_reference else 0.2 * np.exp(0.4j)) * [1, 0.5]
    np.testing.assert_allclose(q + 1j * u, expected)
    assert not sky.smooth


AXES = {
    "x": {"CTYPE": "RA---SIN", "CRVAL": 359.99, "CDELT": -0.01, "CRPIX": 11},
    "y": {"CTYPE": "DEC--SIN", "CRVAL": 50.0, "CDELT": 0.01, "CRPIX": 9},
    "f": {"CTYPE": "FREQ", "CRVAL": 200.0, "CDELT": -50.0, "CRPIX": 1, "CUNIT": "MHz"},
    "s": {"CTYPE": "STOKES", "CRVAL": 1, "CDELT": 3, "CRPIX": 1},
}


def cube():
    """(stokes, freq, y, x): one pixel with I = 2 / (f / 100 MHz), and a V that changes sign."""
    pixels = np.zeros((2, 3, 16, 20), np.float32)
    pixels[:, :, 3, 17] = [[1, 4 / 3, 2], [1, 0.5, -0.5]]
    return pixels


def write_fits(path, pixels, order="xyfs", **cards):
    header = {f"{key}{number}": value for number, axis in enumerate(order, 1) for key, value in AXES[axis].items()}
    data = pixels.transpose(["sfyx".index(axis) for axis in order[::-1]])
    fits.writeto(path, data, fits.Header(header | {"BUNIT": "Jy/pixel"} | cards))
    return path


@pytest.mark.parametrize("order", ["xyfs", "xysf", "fysx"])
def test_fits_axes_in_any_order(tmp_path, order):
    sky = read_sky(write_fits(tmp_path / "a.fits", cube(), order), CENTRE)
    l, m, _ = Direction(*np.radians([359.99, 50])).lmn(sky.radec[0])
    np.testing.assert_allclose(np.degrees([l, m]), [-0.07, -0.05])
    frequencies = np.array([0.9, 1, math.sqrt(1.5), 2, 2.2])
    np.testing.assert_allclose(sky.spectra(1e8 * frequencies)[0, 0], 2 / frequencies, rtol=1e-6)
    np.testing.assert_allclose(sky.spectra(1e8 * frequencies)[0, 1, :4], [-0.5, -0.5, 0, 1], atol=1e-6)
    assert (sky.stokes, sky.grid.shape) == ("IV", (16, 20))


@pytest.mark.parametrize(
    ("cards", "on_a_grid"),
    [({"CRPIX1": -30}, True), ({"CRPIX1": 3.5}, False), ({"CROTA2": 20.0}, False), ({"CDELT1": 0.01}, False),
     ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, False), ({"EQUINOX": 1950.0}, False)],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore")
def test_fits_on_other_grids(tmp_path, cards, on_a_grid):
    sky = read_sky(write_fits(tmp_path / "a.fits", cube(), **cards), CENTRE)
    written = WCS(fits.getheader(tmp_path / "a.fits")).celestial.pixel_to_world(17, 3)
    expected = by_casacore(written.ra.rad, written.dec.rad, "B1950" if "EQUINOX" in cards else "J2000", "J2000")
    np.testing.assert_allclose(sky.radec[0], [expected.ra.rad, expected.dec.rad], atol=3e-7)  # ICRS is taken as J2000
    assert (sky.grid is not None) == on_a_grid


def test_fits_refusals(tmp_path):
    holed = cube()
    holed[1, 2] = np.nan
    (tmp_path / "cut.fits").write_bytes(write_fits(tmp_path / "whole.fits", cube()).read_bytes()[:4000])
    for path, message in [
        (write_fits(tmp_path / "nan.fits", holed), "plane 2 of Stokes V is all NaN"),
        (write_fits(tmp_path / "beam.fits", cube(), BUNIT="JY/BEAM", BMAJ=0.01), "not the restored one"),
        (write_fits(tmp_path / "hands.fits", cube(), CRVAL4=-5), "Stokes codes"),
        (write_fits(tmp_path / "time.fits", cube(), CTYPE3="TIME", CUNIT3="s"), "neither FREQ nor STOKES"),
        (tmp_path / "cut.fits", "truncated"),
        (tmp_path / "gone.fits", "No such file"),
    ]:
        with pytest.raises(InputError, match=f"{path.name}.*{message}"):
            read_sky(path, CENTRE)


def test_blank_pixels_have_no_flux(tmp_path):
    pixels = cube()
    pixels[..., :2] = np.nan
    assert len(read_sky(write_fits(tmp_path / "a.fits", pixels), CENTRE)) == 1
    assert "NaN in 32 pixels" in log.record.warnings[0]


def test_a_wsclean_model_matches_its_source_list(shared, tmp_path):
    with tarfile.open(shared / "data/oracles/dp3_idg-fits-sources.tbz2") as archive:
        archive.extractall(tmp_path, filter="data")
    image = read_sky(next(tmp_path.rglob("foursources-model.fits")), CENTRE)
    listed = read_sky(shared / "data/skymodels/dp3_foursources.skymodel", CENTRE)
    pairs = np.linalg.norm(listed.radec[:, None] - image.radec, axis=-1).argmin(1)
    np.testing.assert_allclose(image.radec[pairs], listed.radec, atol=1e-7)
    np.testing.assert_allclose(image.spectra(FREQUENCIES)[pairs], listed.spectra(FREQUENCIES))
    assert inside_region(listed, shared / "data/regions/dp3_foursources.reg").all()
    assert not inside_region(listed, shared / "data/regions/a1775_box.reg").any()


GRID = ImageGrid(200, 160, 1e-4, CENTRE)


def some_model():
    rng = np.random.default_rng(0)
    y, x = np.divmod(np.sort(rng.choice(60 * 60, 50, replace=False)).astype(np.int32), 60)
    return Model(GRID, "IV", FREQUENCIES, x + 70, y + 50, rng.uniform(1, 2, (50, 2, 2)), True)

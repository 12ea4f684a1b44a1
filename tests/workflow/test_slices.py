"""Cubes, intervals and the subtraction of a model, on skies whose every plane is known."""

import csv
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore.images import image as casa_image

from support.jones import write_h5parm
from support.measurement_sets import CENTRE, fringe, get_column, make_ms
from support.runs import facetflow, jobs_done, write_config

SIZE, CELL = 64, np.radians(3 / 3600)
PLANES = np.arange(14)
CHANNELS = 1.42e9 + 1e5 * PLANES
LINE, BLANK = [6, 7, 8], 10
VARYING, STEADY, BEYOND = (9, -6), (-14, 11), (50, 0)  # pixels east and north
GAIN = 1.2
IMAGE = {"size": SIZE, "cell": "3arcsec"}


def pixel(position):
    return SIZE // 2 + position[1], SIZE // 2 - position[0]


def write_field(folder, channels, varying, flag=False):
    """A source that varies, and two of 2 Jy that do not, one of them off the image. Returns the config."""

    def visibilities(rows, frequencies):
        changing, *steady = (fringe(rows.uvw, frequencies, l * CELL, m * CELL) for l, m in (VARYING, STEADY, BEYOND))
        noise = np.random.default_rng(0).normal(0, 0.02, (*changing.shape, 2, 2)) @ [1, 1j]
        return GAIN**2 * (varying(rows) * changing + 2 * sum(steady))[..., None] + noise

    shape = {"antennas": 12, "dumps": 24, "span": 6 * 3600, "correlations": ("XX", "YY")}
    make_ms(folder / "obs.ms", visibilities, windows=[channels], flag=flag, **shape)
    axes = {"time": [0.0], "freq": [1.42e9], "ant": [f"ST{number:03}" for number in range(12)], "dir": ["all"]}
    tables = {"amplitude000": ("amplitude", axes, np.full((1, 1, 12, 1), GAIN))}
    write_h5parm(folder / "gains.h5", tables, {"all": (CENTRE.ra, CENTRE.dec)})
    lines = ["format = Name, Type, Ra, Dec, I"]
    for number, position in enumerate((STEADY, BEYOND)):
        ra, dec = CENTRE.radec(CELL * np.array(position))
        lines.append(f"s{number}, POINT, {ra:.12f}rad, {dec:.12f}rad, 2")
    (folder / "steady.txt").write_text("\n".join(lines))
    return {"ms": "obs.ms", "solutions": "gains.h5", "image": IMAGE | {"subtract_model": "steady.txt"}}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cube")
    blank = (PLANES == BLANK)[:, None]
    values = write_field(folder, CHANNELS, lambda rows: np.isin(PLANES, LINE), blank)
    write_config(folder / "my.yaml", values | {"image.mode": "cube", "restore": {"rest_frequency": "1420.4MHz"}})
    printed = facetflow(folder, "run", "my.yaml")
    assert "warning" not in printed and "14 planes" in printed
    return folder


def test_a_line_is_right_in_every_plane_and_the_continuum_is_gone(cube):
    restored = fits.getdata(cube / "results/images/restored.int.fits")[0]

    expected = np.where(PLANES == BLANK, np.nan, np.isin(PLANES, LINE))
    np.testing.assert_allclose(restored[:, *pixel(VARYING)], expected, atol=0.01)
    np.testing.assert_allclose(np.abs(restored).max((1, 2)), expected, atol=0.01)
    model = fits.getdata(cube / "results/images/model.int.fits")[0]
    np.testing.assert_allclose(model.sum((1, 2)), np.nan_to_num(expected), atol=0.01)
    rows = table(cube / "results/planes.csv")
    np.testing.assert_allclose([float(rows[k]["peak"]) for k in LINE], GAIN**2, atol=0.015)
    assert rows[BLANK]["peak"] == "" and "no unflagged sample" in rows[BLANK]["stop_reason"]
    page = (cube / "results/report.html").read_text()
    assert "Of 14 planes" in page and "at pixel {1}, {0}".format(*pixel(VARYING)) in page


def test_astropy_and_casacore_read_the_axis_and_each_planes_beam(cube):
    path = cube / "results/images/restored.int.fits"
    with fits.open(path) as hdus:
        hdus.verify("exception")
        header, beams = hdus[0].header, hdus["BEAMS"].data["BMAJ"].copy()

    np.testing.assert_allclose(WCS(header).spectral.wcs_pix2world(PLANES, 0)[0], CHANNELS, rtol=1e-12)
    assert (header["SPECSYS"], header["RESTFRQ"]) == ("TOPOCENT", 1420.4e6)
    assert "steady.txt" in str(header["HISTORY"])
    imaged = PLANES != BLANK
    np.testing.assert_allclose((beams * CHANNELS)[imaged], beams[0] * CHANNELS[0], rtol=0.02)
    read = casa_image(str(path)).imageinfo()["perplanebeams"]
    assert [read[f"*{k}"]["major"]["value"] for k in range(read["nChannels"])] == pytest.approx(beams)


def test_a_common_beam_images_again_only_the_plane_that_is_damaged(cube, tmp_path):
    shutil.copytree(cube, tmp_path, dirs_exist_ok=True)
    (tmp_path / "results/work/slices/7/cycle0/cube.h5").write_bytes(b"")

    assert "Nothing to do" in facetflow(tmp_path, "run", "my.yaml", "--cores", 1)
    printed = facetflow(tmp_path, "run", "my.yaml", "--set", "restore.common_beam=true")

    assert {job.partition(",")[0] for job in jobs_done(printed)} == {"image-slices", "restore-slices", "report"}
    logs = "".join(path.read_text() for path in tmp_path.glob("results/logs/image-slices-*.log"))
    assert [line for line in logs.splitlines() if line.startswith("plane")] == ["plane 7: done"]
    restored, header = fits.getdata(tmp_path / "results/images/restored.int.fits", header=True)
    own = fits.getdata(cube / "results/images/restored.int.fits", "BEAMS")["BMAJ"]
    assert "CASAMBM" not in header and 1 - 1e-6 < header["BMAJ"] * 3600 / own.max() < 1.05
    np.testing.assert_allclose(restored[0, LINE, *pixel(VARYING)], 1, atol=0.01)


def test_a_flare_is_right_in_every_interval(tmp_path):
    def flare(rows):
        return (np.unique(rows.time, return_inverse=True)[1] // 6 == 2)[:, None]

    values = write_field(tmp_path, CHANNELS[:4], flare)
    write_config(tmp_path / "my.yaml", values | {"image.intervals": 4})

    assert "warning" not in facetflow(tmp_path, "run", "my.yaml")

    starts = np.unique(get_column(tmp_path / "obs.ms", "TIME"))[::6]
    for number, flux in enumerate([0, 0, 1, 0]):
        restored, header = fits.getdata(tmp_path / f"results/intervals/{number}/images/restored.int.fits", header=True)
        assert (restored[0, 0, *pixel(VARYING)], np.abs(restored).max()) == pytest.approx((flux, flux), abs=0.01)
        assert header["MJD-OBS"] * 86400 == pytest.approx(starts[number], abs=1e-3)
    assert "those of interval 2" in (tmp_path / "results/report.html").read_text()

    # The same folder, now for one image of all times: a quarter of the flare, and no interval is left behind.
    facetflow(tmp_path, "run", "my.yaml", "--set", "image.intervals=none", "--set", "deconvolve.max_cycles=0")
    assert not list(tmp_path.glob("results/intervals*")) and not list(tmp_path.glob("results/work/slices/*"))
    dirty = fits.getdata(tmp_path / "results/images/dirty.int.fits")[0, 0]
    assert np.unravel_index(np.abs(dirty).argmax(), dirty.shape) == pixel(VARYING) and 0.15 < dirty.max() < 0.35


def test_a_mask_in_velocity_lets_only_its_own_planes_be_cleaned(cube, tmp_path):
    shutil.copytree(cube, tmp_path, dirs_exist_ok=True)
    header = fits.getheader(cube / "results/images/mask.fits")
    per_hertz = 299792458 / header["RESTFRQ"]
    header.update(CTYPE3="VRAD", CUNIT3="m/s", CDELT3=1e5 * per_hertz)  # from channel 7 down to channel 5
    header["CRVAL3"] = (header["RESTFRQ"] - CHANNELS[7]) * per_hertz
    lit = np.zeros((1, 3, SIZE, SIZE), np.float32)
    lit[0, 0, 16:36, 13:33] = 1
    fits.writeto(tmp_path / "line.fits", lit, header)
    masked = ["my.yaml", "--set", "deconvolve.mask=line.fits", "--set"]

    facetflow(tmp_path, "run", *masked, "data.channels=6-8")

    model = fits.getdata(tmp_path / "results/images/model.int.fits")[0]
    np.testing.assert_allclose(model.sum((1, 2)), [0, 1, 0], atol=0.01)
    assert [row["stop_reason"] for row in table(tmp_path / "results/planes.csv")[::2]] == [
        "The mask is empty in this plane."
    ] * 2
    assert "Give a mask of these frequencies" in facetflow(tmp_path, "check", *masked, "data.channels=0-3", status=1)

"""Model images: predicted, drawn, restored and continued from."""

import shlex
import signal
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.model import Sources
from facetflow.stages.core.sky.drawing import ModelPixels
from facetflow.workflow.frontends.wsclean.cli import main
from support.measurement_sets import CENTRE, get_column
from support.runs import ENVIRONMENT, command, jobs_done
from support.wsclean import (
    CELL,
    CHANNELS,
    DUMPS,
    EAST_GAIN,
    GRID,
    SIZE,
    SOLUTIONS,
    WEST,
    direct_sum,
    peak_near,
    plane,
    position,
    relative_error,
)

DRAW = f"-draw-model sky.txt -draw-centre 10h00m00s 50d00m00s -draw-frequencies 1.3e9 2e8 {GRID}"


def write_model(path, pixels, reference=(SIZE // 2, SIZE // 2), **cards):
    """With WSClean's wrong unit, and a frequency that has to be ignored. `pixels` maps (x, y) to Jy."""
    image = np.zeros((1, 1, SIZE, SIZE), "f4")
    for (x, y), flux in pixels.items():
        image[0, 0, y, x] = flux
    wcs = WCS(naxis=4)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---SIN", "DEC--SIN", "FREQ", "STOKES"], [150, 50, 5e7, 1]
    wcs.wcs.crpix, wcs.wcs.cdelt = [*np.add(reference, 1), 1, 1], [-np.degrees(CELL), np.degrees(CELL), 1, 1]
    header = wcs.to_header()
    header.update(BUNIT="JY/BEAM", BMAJ=0.05, BMIN=0.05, BPA=0, **cards)
    fits.writeto(path, image, header)
    return image[0, 0]


def write_sky(folder, east, north, shape=",,"):
    ra, dec = np.degrees(position(east, north))
    kind = "POINT" if shape == ",," else "GAUSSIAN"
    (folder / "sky.txt").write_text(
        "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency, MajorAxis, MinorAxis, "
        f"Orientation\na,{kind},{ra:.12f}deg,{dec:.12f}deg,2,[-1.5],false,1e9,{shape}\n"
    )


def test_prediction_of_one_facet_some_channels_and_some_times(here, wsclean):
    for band in range(2):
        write_model(f"x-000{band}-model-pb.fits", {(20, 40): 1 + 2 * band, (50, 10): 5})
    before = get_column(here / "obs.ms", "DATA")
    selection = "-channel-range 2 7 -channels-out 2 -interval 4 8 -select-facets east"

    printed = wsclean(f"-predict -name x -model-column DATA {selection} {SOLUTIONS} obs.ms")

    rows, expected = slice(4 * len(before) // DUMPS, 8 * len(before) // DUMPS), before.copy()
    image = np.zeros((SIZE, SIZE))
    image[40, 20] = EAST_GAIN**2
    sky = direct_sum(image, get_column(here / "obs.ms", "UVW")[rows], CHANNELS[2:7]) * [1, 1, 3, 3, 3]
    expected[rows, 2:7] = sky[..., None] * [1, 0, 0, 1]
    np.testing.assert_allclose(get_column(here / "obs.ms", "DATA"), expected, atol=2e-3)
    assert "warning" not in printed


def test_prediction_of_a_shifted_polarised_model_in_one_polygon(here, wsclean):
    for letter, flux in ("I", 2), ("V", -0.5):
        write_model(f"x-{letter}-model.fits", {(5, 30): flux, (40, 30): 1}, (15, 50), FFSIGNED=letter == "I")

    printed = wsclean("-predict -name x -pol iv -facet-regions east.reg obs.ms")

    image = np.zeros((SIZE, SIZE))
    image[SIZE // 2 - 20, SIZE // 2 - 10] = 1
    expected = direct_sum(image, get_column(here / "obs.ms", "UVW"), CHANNELS)[..., None] * [2, -0.5j, 0.5j, 2]
    assert relative_error(get_column(here / "obs.ms", "MODEL_DATA"), expected) < 2e-4
    assert printed.count("warning") == 1
    assert "negative pixels of" in printed


@pytest.mark.parametrize(
    ("pixels", "reference", "message"),
    [({(3, 3): np.nan}, (32, 32), "1 pixels that are NaN"), ({}, (30, 32), "different pixels"), (None, None, "-name")],
)
def test_bad_model_images_are_refused(here, capsys, pixels, reference, message):
    write_model("x-0000-model.fits", {(5, 5): 1})
    if reference:
        write_model("x-0001-model.fits", pixels, reference)

    assert main(["-predict", "-name", "x", "-channels-out", "2", "obs.ms"]) == 255

    said = capsys.readouterr().err
    assert "x-0001-model.fits" in said
    assert message in said
    assert not list(here.glob("facetflow-*"))


def test_a_killed_run_carries_on_and_continues_from_edited_models(here, wsclean):
    for band in range(2):
        write_model(f"x-000{band}-model.fits", {(47, 23): 0.7, (50, 50): 0.3 * band})  # too faint, and false
    line = f"-continue -name x {GRID} -channels-out 2 -join-channels -niter 999 -nmiter 2 -auto-threshold 3 obs.ms"
    words = command("facetflow-wsclean", *shlex.split(line))
    with subprocess.Popen(words, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        next(line for line in process.stderr if "weigh: done" in line)
        process.send_signal(signal.SIGKILL)
        process.stderr.read()  # until the run, which shares the pipe, has ended too
    assert list(here.glob("facetflow-scratch-*"))

    printed = wsclean(line)

    assert "weigh" not in jobs_done(printed)
    assert peak_near(here / "x-MFS-dirty.fits", WEST) == pytest.approx(0.3, abs=0.1)
    assert plane(here / "x-0001-model.fits")[19:28, 43:52].sum() == pytest.approx(1, rel=0.03)
    assert abs(plane(here / "x-0001-image.fits")[50, 50]) < 0.05
    assert peak_near(here / "x-MFS-image.fits", WEST) == pytest.approx(1, rel=0.03)
    assert not list(here.glob("facetflow-scratch-*"))


@pytest.mark.parametrize("fringe", [0.1, 0.25, 0.4])
@pytest.mark.parametrize("shape", [(0, 0, 0), (0.8, 0.3, 1), (9, 0, 2), (4, 2.3, 0.4), (5, 2.4, 2.5)])
def test_model_pixels_have_the_sources_transform(fringe, shape):
    rng = np.random.default_rng(1)
    x, y, flux = *rng.uniform(30, 34, (2, 1)), np.array([2.0])
    sources = Sources(x, y, np.array([shape], float), flux[:, None, None], np.zeros(1, bool))

    image = np.concatenate(list(ModelPixels(sources, ImageGrid(SIZE, SIZE, CELL, CENTRE), fringe).strips(flux)))

    u, v = rng.uniform(-fringe, fringe, (2, 300))
    found = np.einsum("kx,yx,ky->k", *(np.exp(2j * np.pi * np.outer(u, range(SIZE))), image), _turns(v))
    major, minor, angle = shape
    along, across = v * np.cos(angle) - u * np.sin(angle), u * np.cos(angle) + v * np.sin(angle)
    envelope = np.exp(-(np.pi**2) * ((major * along) ** 2 + (minor * across) ** 2) / np.log(16))
    assert np.abs(found - 2 * envelope * np.exp(2j * np.pi * (u * x + v * y))).max() < 0.01 * 2


def _turns(frequencies):
    return np.exp(2j * np.pi * np.outer(frequencies, range(SIZE)))


def test_model_pixels_do_not_depend_on_the_strips(monkeypatch):
    rng = np.random.default_rng(2)
    shapes = np.sort(rng.uniform(0, 4, (30, 3)))[:, ::-1] * (rng.random((30, 1)) < 0.5)
    sources = Sources(*rng.uniform(-0.4, 63.4, (2, 30)), shapes, np.ones((30, 1, 1)), np.zeros(30, bool))
    pixels = ModelPixels(sources, ImageGrid(SIZE, SIZE, CELL, CENTRE), 0.25)
    whole = np.concatenate(list(pixels.strips(np.ones(30))))
    strips = ImageGrid.strips
    monkeypatch.setattr(ImageGrid, "strips", lambda grid: strips(grid, 3 * SIZE))

    np.testing.assert_allclose(np.concatenate(list(pixels.strips(np.ones(30)))), whole, atol=1e-6)
    assert np.abs(whole).max() < 2


def test_drawn_terms_are_a_polynomial_round_the_given_frequency(here):
    write_sky(here, 10, -4)

    assert main(shlex.split(f"{DRAW} -draw-spectral-terms 3 -name d")) == 0

    terms = [plane(f"d-term-{term}.fits") for term in range(3)]
    np.testing.assert_allclose([term[28, 22] for term in terms], [2 - 1.5 * 0.3, -1.5 * 1.3, 0], atol=1e-5)
    assert np.count_nonzero(terms[0]) == 1


def test_a_list_and_its_image_are_restored_alike(here):
    write_sky(here, 10.4, -4.3, "200,100,30")
    write_model("residual.fits", {(0, 0): 0.25})
    fits.setval("residual.fits", "CRVAL3", value=1.3e9)
    assert main(shlex.split(f"{DRAW} -name d")) == 0

    assert main(shlex.split("-restore-list residual.fits sky.txt a.fits -beam-size 150")) == 0
    assert main(shlex.split("-restore residual.fits d-term-0.fits b.fits -beam-size 150")) == 0

    north, east = np.mgrid[:SIZE, :SIZE] - SIZE // 2
    north, east, angle = 45 * (north + 4.3), 45 * (-east - 10.4), np.radians(30)
    along, across = north * np.cos(angle) + east * np.sin(angle), east * np.cos(angle) - north * np.sin(angle)
    widths = np.hypot([200, 100], 150)
    expected = 1.55 * 150**2 / widths.prod() * 2 ** (-4 * ((along / widths[0]) ** 2 + (across / widths[1]) ** 2))
    expected[0, 0] += 0.25
    np.testing.assert_allclose(plane("a.fits"), expected, atol=1e-4)
    np.testing.assert_allclose(plane("b.fits"), expected, atol=5e-3)
    assert fits.getheader("a.fits")["BMAJ"] == pytest.approx(150 / 3600)

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.io import fits
from astropy.wcs import WCS

from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.products.images import TOTAL_WEIGHT, Cube
from facetflow.stages.core.products.verdict import Cycle
from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.ingest.cli import main as ingest
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.report import panels, totals
from facetflow.workflow.report.overview import Overview, Picture
from facetflow.workflow.report.page import write_report
from facetflow.workflow.report.products import Products
from facetflow.workflow.report.sky_frame import SkyFrame
from support.measurement_sets import make_ms
from support.run_products import BANDS, GRID, model_of, power_laws, response_of, two_facets, write_run

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "<script>console.error('ran')</script>"


@pytest.fixture
def files(tmp_path):
    """A finished run whose field, facet, warning and setting are all named like a script."""
    files = Layout(tmp_path / "out")
    run = write_run(tmp_path, gains=(1, 1), model=model_of([10, 60], [40, 20], power_laws([2.0, 5.0], [0, 0])))
    assert run.restore("--record", files.restore_record) == 0
    ms = make_ms(tmp_path / "obs.ms", flag=lambda rows, frequencies: (frequencies < 150e6)[:, None])
    assert ingest(["--ms", ms, "--output", tmp_path / "vis.h5"]) == 0
    data = Visibilities.read(tmp_path / "vis.h5")
    replace(data, observation=replace(data.observation, field_name=NAME)).write(files.visibilities(0))
    replace(run.facets, names=(NAME, "west")).write(files.facets)
    for name, path in {"dirty": files.cube(0), "residual": files.cube(1), "psfs": files.psfs(1, "0of1")}.items():
        path.parent.mkdir(parents=True)
        shutil.copy(tmp_path / f"{name}.h5", path)
    cycles = [{"cycle": k, "peak": 5 / 99**k, "rms": 0.1 / 9**k, "flux": 7 * k, "sparsify": 1} for k in (0, 1)]
    summary = {
        "finished": True,
        "settings": {"ms": [NAME], "gridder": {"accuracy": 1e-4}},
        "cycles": cycles,
        "stop_reason": "the peak is below the threshold",
        "warnings": [NAME],
        **{"noise": 7.5e-4, "thermal_noise": 6e-4, "noise_ratio": 1.25, "reduced_chi_squared": 1.031},
        "data": {"columns": ["CORRECTED_DATA"], "samples": 1000, "flagged_share": 0.56},
        "statistics": [{"what": "the samples are 0", "share": 0.125, "where": NAME, "advice": "Flag them."}],
        "self_check": {"gridding": 2.5e-5, "prediction": None, "psf": 3e-6},
        "stages": {"ingest": {"jobs": 1, "wall_s": 1.5, "cpu_s": 2.5, "peak_memory_bytes": 123e6}},
        "facts": {"restore": json.loads(files.restore_record.read_text())["facts"]},
    }
    files.summary.write_text(json.dumps(summary))
    return files


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def test_the_page_states_the_runs_results_and_refers_to_no_other_file(files):
    page = write_report(files.root).read_text()

    text = text_of(page)
    for part in ("Peak 5 Jy/beam", "Restored image", "Worst residuals", "below the threshold", "Gridding 2.5e-05"):
        assert part in text
    for part in ("Prediction not run", "123 MB", "gridder.accuracy 0.0001", "PSFs", "major cycle"):
        assert part in text
    for part in ("Thermal noise 600 \u00b5Jy/beam", "over thermal 1.25", "1.031", "PSF 3.0e-06"):
        assert part in text
    for part in ("column CORRECTED_DATA", "Flagged 56%", f"12.5% of the samples are 0 ({NAME}). Flag them."):
        assert part in text
    assert "<script" not in page and text.count(NAME) >= 4
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:href|src)="([^"]*)', page))


def test_an_unfinished_run_shows_its_cubes_and_names_a_damaged_file(files):
    files.summary.write_text(json.dumps({"finished": False}))
    files.psfs(1, "0of1").write_bytes(b"cut")

    text = text_of(write_report(files.root).read_text())

    assert "has not finished" in text and "Residual of cycle 1" in text and "Restored" not in text
    assert "0of1.h5 cannot be read" in text


def test_only_the_models_sources_are_called_sources(files):
    with fits.open(files.root / "images" / "restored.app.fits", "update") as hdus:
        hdus[0].data[0, 0, 70, 90] = 0.5  # far beyond the noise, but with no component

    text = text_of(write_report(files.root).read_text())

    listed = text[text.index("Brightest sources") : text.index("Worst residuals")]
    assert re.findall(r"(\S+) \S*Jy/beam", listed) == ["5", "2"]


def test_a_run_that_has_just_begun_shows_no_earlier_runs_images(files):
    files.summary.write_text(json.dumps({"finished": False}))
    for cycle in (0, 1):
        files.cube(cycle).unlink()

    assert "Restored" not in write_report(files.root).read_text()


def test_the_summary_adds_up_the_sets_and_keeps_each_statistic_once():
    zeros = {"what": "a.ms is 0", "share": 0.1, "where": "", "advice": ""}
    sets = [
        {"column": "DATA", "total_samples": 100, "flagged_samples": 90, "statistics": [zeros], "self_check_psf": 2e-5},
        {"column": "DATA", "total_samples": 300, "flagged_samples": 10, "statistics": [zeros], "self_check_psf": 1e-5},
    ]

    assert totals.data_figures(sets) == {"columns": ["DATA"], "samples": 400, "flagged_share": 0.25}
    assert totals.data_figures([*sets, {"column": "DATA"}])["flagged_share"] is None
    assert totals.distinct_statistics(sets) == [zeros]
    assert totals.largest_errors(sets) == {"gridding": None, "prediction": None, "psf": 2e-5}


def test_the_noise_is_the_best_cycles_or_a_dirty_runs_and_null_if_unknown():
    best = Cycle(2, 1.0, 0.4, 0.3, 5.0, 9, 1, "stopped", Path(), None, None, thermal_noise=0.2, chi_squared=1.1)
    delivered = {"noise": 4.0, "thermal_noise": 0.5, "chi_squared": 30.0}

    assert list(totals.noise_figures(best, delivered).values()) == pytest.approx([0.3, 0.2, 1.5, 1.1])
    assert list(totals.noise_figures(None, delivered).values()) == [4, 0.5, 8, 30]
    unknown = totals.noise_figures(replace(best, thermal_noise=0.0, chi_squared=0.0), {})
    assert unknown == {"noise": 0.3, "thermal_noise": None, "noise_ratio": None, "reduced_chi_squared": None}


def test_a_run_that_has_made_nothing_has_a_page_and_another_folder_has_none(tmp_path):
    with pytest.raises(InputError, match=r"summary\.json"):
        write_report(tmp_path)
    (tmp_path / "summary.json").write_text('{"warnings": ["bad \\udce9 name"]}')

    assert "bad ? name" in write_report(tmp_path).read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, np.nan])
def test_an_image_with_nothing_in_it_is_drawn(files, value):
    files.summary.write_text("{}")
    for cycle in (0, 1):
        Cube(GRID, "I", 1, response_of([1, 1]), np.full((2, 1, *GRID.shape), value, np.float32)).write(
            files.cube(cycle)
        )

    assert "Dirty image" in write_report(files.root).read_text()


def test_a_negative_source_counts_as_bright_in_stokes_v(files):
    files.summary.write_text("{}")
    pixels = np.zeros((2, 1, *GRID.shape), np.float32)
    pixels[..., 30, 30] = -3
    Cube(GRID, "V", 1, response_of([1, 1]), pixels).write(files.cube(0))

    assert "Peak -3 Jy/beam" in text_of(write_report(files.root).read_text())


def test_binning_keeps_every_source_and_each_facets_noise():
    grid = ImageGrid(2000, 1003, GRID.cell, GRID.centre)
    pixels = np.random.default_rng(0).standard_normal(grid.shape, np.float32) * np.where(np.arange(2000) < 666, 3, 1)
    pixels = pixels.astype(np.float32)
    pixels[[1002, 500, 501, 7], [1999, 1000, 1004, 20]] = [50, 90, 80, -70]
    pixels[:, :10] = np.nan
    response = replace(response_of([1, 1]), weight=BANDS.weights / BANDS.weights.sum() * [[0.75], [1]] * TOTAL_WEIGHT)

    overview = Overview(Picture("", "I", grid, lambda box: pixels[box.slices]), threads=2)

    assert [(peak.x, peak.y) for peak in overview.peaks(3, 10, True)] == [(1000, 500), (20, 7), (1999, 1002)]
    assert overview.shown.shape == (335, 667) and overview.shown[-1, -1] == 50
    east, west = panels.facet_figures(overview, two_facets(grid), response)[1]
    assert (east.noise, west.noise, east.flagged, west.flagged) == pytest.approx((3, 1, 0.25, 0), rel=0.05)


def test_uv_points_are_in_wavelengths(files):
    points, usable = Products(files, True).uv_sample()

    uvw = Visibilities.read(files.visibilities(0)).blocks[0].uvw[...]
    assert np.abs(points[usable]).max(0) == pytest.approx(np.abs(uvw[:, :2]).max(0) * 160e6 / 299792458)


@pytest.mark.parametrize(
    ("ra", "dec", "cell"), [(150, 50, 4), (359.99, -0.1, 2), (10, 89.9, 20), (187.7, 12.4, 1e-4), (30, -30, 500)]
)
def test_each_coordinate_label_is_where_astropy_puts_it(ra, dec, cell):
    grid = ImageGrid(1000, 700, np.radians(cell / 3600), Direction(np.radians(ra), np.radians(dec)))
    wcs = WCS(fits.Header.fromstring(Header(grid, "I", 1e8, 1).encode().decode())).celestial

    frame = SkyFrame(grid, [])

    assert {"h" in label.text for label in frame.labels} == {True, False}
    assert all(frame.margins[0] > 8 * len(label.text) for label in frame.labels if label.place == "left")
    for label in frame.labels:
        x, y = label.x / frame.zoom - 0.5, 699.5 - label.y / frame.zoom
        found, stated = wcs.pixel_to_world(x, y), Angle(label.text)
        if "h" in label.text:
            error = (found.ra - stated).wrap_at("180d").arcsec * np.cos(found.dec.rad)
        else:
            error = (found.dec - stated).arcsec
        assert abs(error) < 0.2 * cell


def in_chromium(page, width):
    """The document and the console's lines. The browser can resolve no host."""
    words = [
        *("--headless", "--disable-gpu", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
        *(f"--user-data-dir={page.parent}/browser", f"--window-size={width},900", "--enable-logging=stderr"),
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    done = subprocess.run([CHROMIUM, *words, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120)
    return done.stdout, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_chromium_shows_names_as_text_with_no_error_and_no_request(files):
    page = write_report(files.root)

    document, console = in_chromium(page, 1280)

    assert f"<h1>{html.escape(NAME, quote=False)}</h1>" in document
    assert console == []
    # The page's policy turns any request into a line on the console, so a silent console means that there was none.
    page.write_text(page.read_text().replace("<body>", '<body><img src="other.png">'))
    assert "other.png" in "".join(in_chromium(page, 390)[1])

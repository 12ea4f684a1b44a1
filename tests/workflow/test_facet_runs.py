"""Facets, parsets and text models through whole runs."""

import shutil

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from support.dp3 import dp3, needs_dp3
from support.jones import write_h5parm
from support.measurement_sets import CENTRE, get_column, make_ms, point_sources, put_column
from support.parsets import LOTSS_DECONVOLUTION, parset
from support.runs import facetflow

GRID = ImageGrid(256, 256, np.radians(40 / 3600), CENTRE)
# Three directions, whose cells meet at (128, 128); the edge between the first two runs up from there.
DIRECTIONS = np.array([[88, 158], [168, 158], [128, 78]])
SOURCES = np.array(
    [
        [128, 128],
        *([128 + offset, 146 + 15 * k] for k, offset in enumerate([0, -1, 1, -2, 2, -3, 3])),
        [96, 112],
        [60, 60],
    ]
)


def test_a_lotss_parset_recovers_sources_on_edges_and_a_vertex_once(tmp_path):
    flux = np.linspace(2, 1, len(SOURCES))
    sky = point_sources(np.column_stack([*GRID.lm(*SOURCES.T), flux]))
    ms = make_ms(tmp_path / "obs.ms", sky, antennas=14, dumps=40, span=28000)
    times, slot = np.unique(get_column(ms, "TIME"), return_inverse=True)
    phase = np.random.default_rng(0).normal(size=(len(times), 14))
    turn = np.exp(1j * (phase[slot, get_column(ms, "ANTENNA1")] - phase[slot, get_column(ms, "ANTENNA2")]))
    put_column(ms, "DATA", get_column(ms, "DATA") * turn[:, None, None])
    sources = dict(zip("abc", CENTRE.radec(np.stack(GRID.lm(*DIRECTIONS.T), -1))))
    axes = {"time": times, "ant": [f"ST{k:03}" for k in range(14)], "dir": list(sources)}
    write_h5parm(tmp_path / "gains.h5", {"phase000": ("phase", axes, phase[..., None].repeat(3, -1))}, sources)
    own = {"Data-MS": "obs.ms", "Image-NPix": 256, "Image-Cell": 40, "DDESolutions-DDSols": "gains.h5:sol000/phase000"}
    (tmp_path / "old.parset").write_text(parset(LOTSS_DECONVOLUTION | own))

    (tmp_path / "my.yaml").write_text(facetflow(tmp_path, "init", "old.parset"))
    facetflow(tmp_path, "run", "my.yaml", "--cores", 1)

    restored, model = (
        fits.getdata(tmp_path / f"results/images/{name}.int.fits")[0, 0] for name in ("restored", "model")
    )
    assert (tmp_path / "results/facets.reg").read_text().count("polygon") == 3
    np.testing.assert_allclose(restored[SOURCES[:, 1], SOURCES[:, 0]], flux, rtol=0.005)
    np.testing.assert_allclose([model[y - 6 : y + 7, x - 6 : x + 7].sum() for x, y in SOURCES], flux, rtol=0.005)
    assert model.sum() == pytest.approx(flux.sum(), rel=0.005)


@needs_dp3
def test_sources_far_off_the_image_are_predicted_as_by_dp3(shared, real_ms, tmp_path):
    ms, sky = shutil.copytree(real_ms("lofar_hba_3c48"), tmp_path / "a.ms"), tmp_path / "sky.txt"
    shutil.copy(shared / "data/skymodels/dp3_predict_13_sources.txt", sky)
    dp3(ms, "msout.datacolumn=THEIRS", "steps=[predict]", "predict.sourcedb=sky.txt")

    settings = ["--set=ms=a.ms", "--set=image.size=64", "--set=image.cell=4asec", "--cores=1"]
    facetflow(tmp_path, "predict", *settings, "--model", sky, "--column", "OURS")

    ours, theirs = get_column(ms, "OURS"), get_column(ms, "THEIRS")
    assert np.linalg.norm(ours - theirs) < 2e-4 * np.linalg.norm(theirs)


@pytest.mark.parametrize(("size", "ra", "dec"), [(600, 359.9, 40), (601, 0.05, -0.1), (1009, 359.9, 89.5)])
def test_a_source_is_where_the_header_says(tmp_path, size, ra, dec):
    source = SkyCoord(ra, dec, unit="deg").directional_offset_by(1.1 * units.rad, 0.8 * units.deg)
    l, m = np.sin(np.radians(0.8)) * np.array([np.sin(1.1), np.cos(1.1)])
    make_ms(tmp_path / "a.ms", point_sources([(l, m, 1)]), centre=Direction(*np.radians([ra, dec])), span=20000)
    settings = ["ms=a.ms", f"image.size={size}", "image.cell=12asec", "facets.grid=3", "deconvolve.max_cycles=0"]

    facetflow(tmp_path, "run", *(f"--set={setting}" for setting in settings), "--cores=1")

    image, header = fits.getdata(tmp_path / "results/images/dirty.app.fits", header=True)
    y, x = np.unravel_index(image.argmax(), (size, size))
    patch = image[0, 0, y - 1 : y + 2, x - 1 : x + 2].astype(float)
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, -1)
    _, gx, gy, xx, xy, yy = np.linalg.lstsq(np.stack([dx**0, dx, dy, dx * dx, dx * dy, dy * dy], -1), patch.ravel())[0]
    found = [x, y] - np.linalg.solve([[2 * xx, xy], [xy, 2 * yy]], [gx, gy])
    assert image.shape == (1, 1, size, size)
    np.testing.assert_allclose(found, WCS(header).celestial.world_to_pixel(source), atol=0.05)

"""Sources beyond the image, against a known sky."""

import json

import numpy as np
import pytest
from astropy.io import fits

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.facets import OUTLIER_REACH
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.read import read_sky
from facetflow.stages.tessellate.outliers import listed_places, with_fitted_outliers
from facetflow.stages.tessellate.search import find_outliers
from support.ingested import ingest
from support.measurement_sets import CENTRE, make_ms, point_sources
from support.run_products import two_facets
from support.runs import facetflow, write_config

GRID = ImageGrid(256, 256, np.radians(20 / 3600), CENTRE)
INSIDE = [(100.3, 140.6, 1.0), (180.5, 60.2, 0.2)]  # x, y and Jy
OUTSIDE = [(420.4, 200.7, 10.0), (30.2, -9.5, 3.0)]  # the second's facet overlaps the image
SIGMA = 0.3  # of each part of a sample


def observe(path, sources):
    sky = point_sources([(*GRID.lm(x, y), flux) for x, y, flux in sources])
    rng = np.random.default_rng(1)

    def noisy(rows, frequencies):
        exact = sky(rows, frequencies)
        return exact + rng.normal(0, SIGMA, (*exact.shape, 2)) @ [1, 1j]

    return make_ms(path, noisy, antennas=24, dumps=40, span=6 * 3600)


def position(x, y):
    return tuple(CENTRE.radec(np.array(GRID.lm(x, y))).tolist())


@pytest.mark.parametrize("outside", [OUTSIDE, []], ids=["two", "none"])
def test_the_search_finds_the_sources_outside_and_no_sidelobe(tmp_path, outside):
    visibilities = ingest(observe(tmp_path / "obs.ms", INSIDE + outside), tmp_path / "vis.h5")

    found = find_outliers([visibilities], GRID, 1)

    np.testing.assert_allclose(found, np.reshape(outside, (-1, 3))[:, :2], atol=3)


def test_outliers_are_subtracted_and_listed(tmp_path):
    observe(tmp_path / "obs.ms", INSIDE + OUTSIDE)
    image = {"size": 256, "cell": "20arcsec", "bands": 1, "outliers": "auto"}

    facetflow(tmp_path, "run", write_config(tmp_path / "run.yaml", {"ms": "obs.ms", "image": image}))

    summary = json.loads((tmp_path / "results/summary.json").read_text())
    noise = summary["thermal_noise"]
    assert summary["noise_ratio"] < 1.1
    assert fits.getdata(tmp_path / "results/images/model.int.fits").sum() == pytest.approx(1.2, abs=8 * noise)
    model = Model.read(tmp_path / "results/model.h5")
    listed = read_sky(tmp_path / "results/sources.txt", CENTRE)
    for x, y, flux in OUTSIDE:
        near = np.hypot(model.outliers.x - x, model.outliers.y - y) < 3
        assert model.outliers.flux[near, 0].mean(1).sum() == pytest.approx(flux, abs=5 * noise)
        near = np.hypot(*(np.array(GRID.xy(*CENTRE.lmn(listed.radec)[:, :2].T)).T - [x, y]).T) < 3
        assert listed.spectra(np.array([150e6]))[near, 0].sum() == pytest.approx(flux, abs=5 * noise)


def test_close_outliers_get_facets_that_hold_each_once():
    places = np.array([(400, 100), (430, 120), (500, 90), (-200, 0)])

    facets = with_fitted_outliers(two_facets(GRID), places, [])

    assert facets.outlier_at(*places.T).tolist() == [2, 2, 3, 4]
    apart = np.abs(facets.outlier_pixels[:, None] - facets.outlier_pixels).max(-1)
    assert apart[np.triu_indices(3, 1)].min() > 2 * OUTLIER_REACH


def test_listed_positions_are_placed_or_refused():
    np.testing.assert_allclose(listed_places([position(420.4, 200.7)], GRID), [[420.4, 200.7]], atol=1e-6)
    with pytest.raises(InputError, match="lies on the image"):
        listed_places([position(100, 100)], GRID)
    with pytest.raises(InputError, match="100 degrees"):
        listed_places([(CENTRE.ra, CENTRE.dec - np.radians(100))], GRID)

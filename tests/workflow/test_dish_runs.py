"""True fluxes from the config that `init` prints: one pointing, and a mosaic."""

import json

import numpy as np
import pytest
import yaml
from astropy.io import fits

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.tessellate.public import plan_facets
from facetflow.workflow.init.command import starting_config
from support import dishes, jones
from support.dishes import ARCMIN
from support.measurement_sets import CENTRE, get_column
from support.runs import facetflow, write_config
from support.stage_chain import predict_column

CHANNELS, CELL = np.linspace(1.25e9, 1.7e9, 8), 0.4 * ARCMIN  # the beam is 72 pixels wide
POINTINGS = CELL * np.array([(0, 26), (-30, -26), (30, -26)])
IMAGE = {"cell": "0.4arcmin", "bands": 4}


def sources(*rows):
    return [(x * CELL, y * CELL, flux, index) for x, y, flux, index in rows]


def run(folder, ms, **changes):
    config = yaml.safe_load(starting_config([ms]))
    for section, values in changes.items():
        config[section] = config.get(section, {}) | values
    write_config(folder / "config.yaml", config)
    facetflow(folder, "run", "config.yaml", "--cores", 1)
    return config, json.loads((folder / "results/summary.json").read_text())


def test_one_pointing(tmp_path):
    sky, beam = sources((0, 0, 1, -0.7), (-20, 12, 0.6, 0.2), (8, -35, 1, -1)), dishes.polynomial(-1.343, 6.579, -1.186)
    ms = dishes.observe(tmp_path / "a.ms", beam, sky, CHANNELS, radius=250, noise=0.02, telescope="VLA", diameter=25)

    config, summary = run(tmp_path, ms, image=IMAGE | {"size": 128})

    assert config["beam"] == {"model": "vla"} and summary["plan"]["facets"] == 1
    assert (np.abs(dishes.errors_of(tmp_path / "results", sky, CHANNELS)) < [0.01, 0.05]).all()
    restored = fits.getdata(tmp_path / "results/images/restored.int.fits").squeeze()
    assert np.isnan(restored[0, 0]) and np.isfinite(restored[64, 10])  # powers of 0.01 and 0.2
    assert "VLA before 2010" in (tmp_path / "results/report.html").read_text()


def test_a_mosaic_is_right_even_in_large_facets(tmp_path):
    sky = sources((0, 0, 1, -0.7), (-14, -27, 0.6, 0.2), (55, -35, 1, -1), (15, 50, 0.8, -0.5))
    details = {"pointings": POINTINGS, "radius": 250, "dumps": 12, "noise": 0.02, "diameter": 25}
    ms = dishes.observe(tmp_path / "a.ms", dishes.airy(25), sky, CHANNELS, **details)
    printed = yaml.safe_load(starting_config([ms]))["image"]
    middle = CENTRE.lmn(np.radians([float(angle.removesuffix("deg")) for angle in printed["centre"]]))[:2]
    assert np.abs(middle).max() < CELL

    image = IMAGE | {"size": 160, "centre": ["150deg", "50deg"]}
    config, summary = run(tmp_path, ms, image=image, facets={"grid": 7})

    assert (config["data"]["field"], config["beam"]) == ("all", {"model": "airy"})
    assert (np.abs(dishes.errors_of(tmp_path / "results", sky, CHANNELS)) < [0.01, 0.05]).all()
    assert summary["warnings"] == []


def test_each_pointing_is_predicted_through_its_own_beam(tmp_path):
    sky = sources((3, -5, 1, 0), (-14, -20, 1, 0), (22, 1, 1, 0))  # in the main lobe of all three
    ms = dishes.observe(
        tmp_path / "a.ms", dishes.airy(25), sky, CHANNELS[:3], pointings=POINTINGS, dumps=2, diameter=25
    )
    settings = {"data_field": "all", "image_cell": "0.4arcmin", "image_size": 256, "facets_grid": 9}
    text = dishes.write_sky(tmp_path / "sky.txt", [source[:2] for source in sky])

    model, warnings = predict_column(ms, text, beam_model="airy", **settings)

    np.testing.assert_allclose(model, get_column(ms, "DATA"), atol=3e-3)
    assert warnings == []
    assert ["no mosaic" in warning for warning in predict_column(ms, text, **settings)[1]] == [True]


def test_init_leaves_a_calibrator_out_of_a_mosaic(tmp_path):
    pointings = [(0.1, 0.2), *POINTINGS]
    ms = dishes.observe(tmp_path / "a.ms", dishes.airy(25), [], CHANNELS, pointings=pointings, dumps=2, diameter=25)
    assert yaml.safe_load(starting_config([ms]))["data"]["field"] == [1, 2, 3]


def planned(*arcmin):
    centres = jones.CENTRE.radec(np.outer(arcmin, [0, ARCMIN]))
    others = {"other_fields": np.arange(1, len(arcmin)), "other_centres": centres[1:]}
    observed = jones.observation(frequencies=CHANNELS, phase_centre=centres[0], **others)
    grid, beam = ImageGrid(64, 64, CELL, jones.CENTRE), BeamOptions(model="airy", diameter=25)
    return plan_facets(grid, [observed], FacetOptions(), beam=beam)[0]


def test_pointings_that_do_not_see_the_image():
    with pytest.raises(InputError, match=r"too far apart for one image: field 2 of obs.ms, up to 10.1 degrees"):
        planned(0, 20, 600)
    with pytest.raises(InputError, match="holds nowhere in the image"):
        planned(300, 320)
    log.record.warnings.clear()
    assert len(planned(0, 30, 60, 90).pointings) == 4
    assert "2 of the 4 pointings" in log.record.warnings[0]

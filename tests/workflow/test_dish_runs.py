"""True fluxes from the config that `init` prints: one pointing, and a mosaic."""

import json

import numpy as np
import pytest
import yaml
from astropy.io import fits

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.images import FacetImages
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.grid_facets.cli import main as grid_facets
from facetflow.stages.tessellate.public import plan_facets
from facetflow.stages.weigh.cli import main as weigh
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


def test_a_pointing_is_not_gridded_in_facets_that_it_cannot_see(tmp_path, monkeypatch):
    pointings = CELL * np.array([(0, -200), (0, 200)])
    sky = sources((0, -190, 1, 0), (10, 200, 1, 0))
    ms = dishes.observe(tmp_path / "a.ms", dishes.airy(25), sky, CHANNELS[:1], pointings=pointings, radius=200, dumps=4)
    image = {"image_cell": "0.4arcmin", "image_size": 512, "image_centre": ["150deg", "50deg"]}
    text = dishes.write_sky(tmp_path / "sky.txt", [source[:2] for source in sky])
    predict_column(ms, text, beam_model="airy", beam_diameter="25m", data_field="all", facets_grid=8, **image)
    vis, facets, terms, weights = (tmp_path / f"chain_{name}.h5" for name in ("vis", "facets", "jones", "weights"))
    assert weigh(["--visibilities", vis, "--output", weights, "--image-size=512", "--image-cell=0.4arcmin"]) == 0

    def gridded():
        visits, average = [], Imager._average
        with monkeypatch.context() as patch:
            patch.setattr(Imager, "_average", lambda *arguments: visits.append(1) or average(*arguments))
            files = ["--visibilities", vis, "--facets", facets, "--jones", terms, "--weights", weights]
            assert grid_facets([*files, "--output", tmp_path / "tiles.h5"]) == 0
        return len(visits), [np.array(tile.pixels[...]) for tile in FacetImages.read(tmp_path / "tiles.h5").tiles]

    few, tiles = gridded()
    monkeypatch.setattr(Chunk, "sees", lambda *_: True)
    every, expected = gridded()

    assert few < 0.6 * every
    peak = max(np.abs(tile).max() for tile in expected)
    assert max(np.abs(one - other).max() for one, other in zip(tiles, expected, strict=True)) < 2e-4 * peak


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

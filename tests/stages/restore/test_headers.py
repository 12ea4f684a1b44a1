"""Headers say what was done, and nothing else."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from casacore.images import image as casa_image

from facetflow.stages.core.formats.fits_image import open_fits
from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import parse_options
from facetflow.stages.core.products.images import Cube, Noise
from facetflow.stages.core.products.jones import Jones, JonesFactor
from facetflow.stages.ingest.cli import main as ingest
from facetflow.stages.restore.public import COMMAND_VARIABLE, result_names
from facetflow.stages.weigh.cli import main as weigh
from support.measurement_sets import make_ms
from support.run_products import model_of, power_laws, write_run

MODEL = model_of([10], [40], power_laws([2.0], [-0.8]))


def comments(run, name):
    return " ".join(fits.getheader(run.image(name))["COMMENT"])


@pytest.mark.parametrize("has_beam", [False, True])
@pytest.mark.parametrize("has_gains", [False, True])
def test_a_header_claims_only_the_corrections_that_were_made(tmp_path, has_beam, has_gains):
    run = write_run(tmp_path, model=MODEL, beam=(lambda x, y, f: 1 + 0 * (x + y + f)) if has_beam else None)
    none, first = np.zeros(0), np.zeros(2, int)
    factor = JonesFactor("any", "matrix", np.ones((1,) * 5, np.complex64), none, none, first, first)
    jones = replace(Jones.read(tmp_path / "jones.h5"), factors=[factor] * (has_beam + has_gains))
    jones.write(tmp_path / "jones.h5")

    assert run.restore() == 0

    for name in ("dirty.int", "model.int", "residual.int", "restored.int", "norm"):
        text = comments(run, name)
        assert ("holds a model of the primary beam" in text) == has_beam != ("No model of the primary beam" in text)
        assert ("Gain solutions were applied" in text) == has_gains != ("No gain solutions" in text)
    assert ("includes the slope of the primary beam" in comments(run, "alpha")) != has_beam


@pytest.mark.parametrize(
    ("flags", "weighting"),
    [
        (["--weighting-robust=-0.5"], "briggs, robust -0.5, taper none"),
        (["--weighting-scheme=uniform", "--weighting-taper=20arcsec"], "uniform, taper 20arcsec"),
    ],
)
def test_the_history_gives_the_weighting_the_threshold_and_the_column(tmp_path, monkeypatch, flags, weighting):
    monkeypatch.delenv(COMMAND_VARIABLE, raising=False)
    data, weights = tmp_path / "vis.h5", tmp_path / "weights.h5"
    assert ingest(["--ms", make_ms(tmp_path / "obs.ms"), "--output", data]) == 0
    assert weigh(["--visibilities", data, "--output", weights, "--image-size=96", "--image-cell=1arcsec", *flags]) == 0
    run = write_run(tmp_path, model=MODEL, threshold=0.0125)

    assert run.restore("--weights", weights, "--visibilities", data) == 0

    restored, dirty = ("".join(fits.getheader(run.image(name))["HISTORY"]) for name in ("restored.int", "dirty.int"))
    assert f"Weighting: {weighting}" in dirty and "Column: DATA." in dirty and "Command: facetflow-restore --" in dirty
    assert restored.startswith("Threshold: 0.0125 Jy/beam") and restored.endswith(dirty) and "Threshold" not in dirty
    assert run.restore("--weights", data) == 1


def test_the_runs_command_is_kept_as_text(tmp_path, monkeypatch):
    plain = "facetflow run " + "'a  b' = $(c) / & END " * 20 + "--set ms="
    monkeypatch.setenv(COMMAND_VARIABLE, f"{plain}Pe\u00f1a\nEND\udce9")
    run = write_run(tmp_path)

    assert run.restore() == 0

    with fits.open(run.image("dirty.app")) as hdus:
        hdus.verify("exception")
        assert "".join(hdus[0].header["HISTORY"]) == rf"Command: {plain}Pe\xf1a\nEND\udce9"
        np.testing.assert_array_equal(open_fits(run.image("dirty.app"))[1][0], hdus[0].data[0, 0])
    assert casa_image(str(run.image("dirty.app"))).shape() == [1, 1, 81, 96]


@pytest.mark.parametrize(("stokes", "cycles"), [("I", 0), ("I", 3), ("QU", 3)])
def test_the_declared_results_are_the_files_written(tmp_path, stokes, cycles):
    model = model_of([50], [30], power_laws([[1.0] * len(stokes)], [-1]), stokes=stokes) if cycles else None
    image = {"size": 96, "cell": "10arcsec", "stokes": stokes}
    options = parse_options(Options, {"ms": "a.ms", "image": image, "deconvolve": {"max_cycles": cycles}})

    assert write_run(tmp_path, stokes=stokes, model=model).restore() == 0

    assert set(result_names(options)) == {str(p.relative_to(tmp_path / "out")) for p in tmp_path.glob("out/**/*.*")}


def test_a_dirty_run_records_its_noise_beside_the_thermal_noise(tmp_path):
    run, noise = write_run(tmp_path), Noise(np.ones((1, 2)), np.array([5e-4]), np.array([1.5]))
    replace(Cube.read(tmp_path / "dirty.h5"), noise=noise).write(tmp_path / "dirty.h5")

    assert run.restore("--record", tmp_path / "record.json") == 0

    facts = json.loads((tmp_path / "record.json").read_text())["facts"]
    assert facts["noise"] == pytest.approx(1e-3 * np.hypot(1 / 3, 2 / 3), rel=0.05)
    assert (facts["thermal_noise"], facts["chi_squared"]) == (5e-4, 1.5)

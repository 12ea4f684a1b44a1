"""The plan stores every Stokes parameter that the Jones terms will need, and no more."""

import json

import numpy as np
import pytest

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import parse_options
from facetflow.stages.core.runtime.lineage import record_of
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.stored import stokes_to_store
from support.gridder_files import Field, stage
from support.jones import observation, run_stage, square_facets, squinted, write_beam, write_h5parm

SEEN = observation()


def options_for(folder, stokes="I", **values):
    image = {"size": 64, "cell": "1arcsec", "stokes": stokes}
    return parse_options(Options, {"ms": "a.ms", "output": str(folder), "image": image, **values})


def write_table(folder, kind, hands, last_hands):
    """Only the last time differs, so that every time must be looked at."""
    values = np.ones((len(SEEN.times), 1, len(SEEN.antenna_names), 1)) * hands
    values[-1, 0, 2] = last_hands
    axes = {"time": SEEN.times, "freq": [150e6], "ant": SEEN.antenna_names}
    axes["pol"] = {1: ["XX"], 2: ["XX", "YY"], 4: ["XX", "XY", "YX", "YY"]}[len(hands)]
    tables = {f"{kind}000": (kind, axes, values)}
    if len(hands) == 4:
        tables["phase000"] = "phase", axes, 0 * values + [0.1, 0, 0, 0.1]
    return str(write_h5parm(folder / "gains.h5", tables))


@pytest.mark.parametrize(
    ("kind", "hands", "last_hands", "stored"),
    [
        ("amplitude", [1, 1], [1.1, 1.1], "I"),
        ("amplitude", [1, 1], [1, np.nan], "I"),
        ("amplitude", [1, 1], [1, 1.1], "IQ"),
        ("phase", [0.1, 0.1], [0.1, 0.2], "IQ"),
        ("amplitude", [1, 0, 0, 1], [1.1, 0, 0, 1.1], "I"),
        ("amplitude", [1, 0, 0, 1], [1, 0, 0, 1.1], "IQ"),
        ("amplitude", [1, 0, 0, 1], [1, 0, 0.1, 1], "IQUV"),
        ("rotation", [0.1], [0.2], "IQUV"),
    ],
)
def test_solutions_count_as_their_values_are(tmp_path, kind, hands, last_hands, stored):
    gains = write_table(tmp_path, kind, hands, last_hands)
    assert stokes_to_store(options_for(tmp_path, solutions=gains), {0: SEEN}) == stored
    _, jones = run_stage(tmp_path, SEEN, square_facets(), f"--solutions={gains}")
    assert max(factor.values.shape[-1] for factor in jones.factors) == len(stored)


def test_phases_off_the_diagonal_keep_the_hands_apart(tmp_path):
    axes = {"ant": SEEN.antenna_names, "pol": ["XX", "XY", "YX", "YY"]}
    ones = np.ones((len(SEEN.antenna_names), 1))
    tables = {
        "amplitude000": ("amplitude", axes, ones * [1, 0, 0, 1]),
        "phase000": ("phase", axes, ones * [0, 1, 2, 0]),
    }
    gains = str(write_h5parm(tmp_path / "gains.h5", tables))
    _, jones = run_stage(tmp_path, SEEN, square_facets(), f"--solutions={gains}")
    assert jones.factors[0].values.shape[-1] <= len(stokes_to_store(options_for(tmp_path, solutions=gains), {0: SEEN}))


def test_a_beam_with_leakage_needs_all(tmp_path):
    beam = {"model": "fits", "files": str(write_beam(tmp_path, squinted, [140e6, 160e6])), "rotation": "none"}
    assert stokes_to_store(options_for(tmp_path, beam=beam), {0: SEEN}) == "IQUV"


def test_each_kind_of_feed_has_its_own_pairs(tmp_path):
    gains = {"file": write_table(tmp_path, "amplitude", [1, 1.1], [1, 1.1]), "feeds": "circular"}
    circular = {0: observation(feeds="circular")}
    assert stokes_to_store(options_for(tmp_path, solutions=[gains]), circular) == "IV"
    assert stokes_to_store(options_for(tmp_path, "Q", solutions=[gains]), circular) == "QU"


@pytest.mark.parametrize(("facts", "stored"), [({"stokes_asked_for": "IV"}, "IUV"), ({"rows": 1}, "IQUV")])
def test_what_an_earlier_run_stored_is_kept(tmp_path, facts, stored):
    assert stokes_to_store(options_for(tmp_path, data={"keep_stokes": "U"}), {0: SEEN}) == "IU"
    record = record_of(Layout(tmp_path).visibilities(0))
    record.parent.mkdir(parents=True)
    record.write_text(json.dumps({"facts": facts}))
    assert stokes_to_store(options_for(tmp_path, data={"keep_stokes": "U"}), {0: SEEN}) == stored


def test_a_stage_that_lacks_a_parameter_says_so(tmp_path, capsys):
    field = Field(tmp_path)
    assert stage("ingest", "--ms", tmp_path / "obs.ms", "--output", tmp_path / "vis.h5", "--stokes=I") == 0
    assert stage("grid_facets", *field.weighted, "--image-stokes=IV", "--output", tmp_path / "tiles.h5") == 1
    assert "needs its V visibilities, which ingest did not store" in capsys.readouterr().err

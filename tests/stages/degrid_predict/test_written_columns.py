"""A written column holds what it seems to, or is refused before its first row."""

import re
import shutil

import numpy as np
import pytest
from casacore import tables

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.degrid_predict.public import check_column
from support.gridder_files import stage
from support.ingested import ingest
from support.jones import write_h5parm
from support.measurement_sets import CENTRE, get_column, make_ms, open_table, point_sources, put_column

EAST, WEST = (0.005, 0.0), (-0.005, 0.0)
BEAM = {
    "LOFAR_APPLIED_BEAM_MODE": "Full",
    "LOFAR_APPLIED_BEAM_DIR": {
        "type": "direction",
        "refer": "J2000",
        "m0": {"value": CENTRE.ra, "unit": "rad"},
        "m1": {"value": CENTRE.dec, "unit": "rad"},
    },
}


def predict(ms, lm, *words, settings=()):
    """The exit status of predicting 1 Jy, with the stages that `facetflow predict` runs."""
    folder, centre = ms.parent, ingest(ms, ms.parent / "vis.h5", "--coordinates-only").observation.centre
    (folder / "sky.txt").write_text(
        "Format = Name, Type, Ra, Dec, I\na, POINT, {}rad, {}rad, 1\n".format(*centre.radec(lm))
    )
    seen, facets = ["--visibilities", folder / "vis.h5"], ["--facets", folder / "facets.h5"]
    assert stage("tessellate", *seen, "--image-size=64", "--image-cell=60arcsec", *settings, "--output", facets[1]) == 0
    assert stage("compute_jones", *seen, *facets, *settings, "--output", folder / "jones.h5") == 0
    return stage(
        "degrid_predict", *seen, *facets, "--jones", folder / "jones.h5", "--model", folder / "sky.txt", *words
    )


def add_column(ms, manager, shape=(6, 4), **spec):
    column = tables.makearrcoldesc("MODEL_DATA", 0j, 2, list(shape), options=5 if shape else 0, valuetype="complex")
    with open_table(ms, write=True) as table:
        table.addcols(tables.maketabdesc(column), {"TYPE": manager, "NAME": "model", "SPEC": spec})
        if shape:
            table.putcol("MODEL_DATA", np.zeros((table.nrows(), *shape), "c8"))


@pytest.mark.parametrize(
    "manager", ["StandardStMan", "IncrementalStMan", "TiledColumnStMan", "TiledShapeStMan", "StManAipsIO"]
)
def test_each_storage_manager_that_is_allowed_keeps_every_row(tmp_path, monkeypatch, manager):
    monkeypatch.setattr("facetflow.stages.ingest.plan.BLOCK_ROWS", 100)  # so that rows are written out of order
    ms = make_ms(tmp_path / "a.ms", point_sources([(*EAST, 1)]))
    add_column(ms, manager)
    assert predict(ms, EAST, "--column=MODEL_DATA") == 0
    np.testing.assert_allclose(get_column(ms, "MODEL_DATA"), get_column(ms, "DATA"), atol=3e-4)


@pytest.mark.parametrize(
    ("manager", "details", "mode", "message"),
    [
        ("SiscoStMan", {"deflate_level": 1, "predict_level": 2}, "write", "Sisco"),
        ("StokesIStMan", {}, "write", "Stokes I only"),
        ("MemoryStMan", {}, "write", "MemoryStMan, which is not known"),
        ("StandardStMan", {"shape": (6, 1)}, "write", r"shape \(6, 1\)"),
        ("StandardStMan", {"shape": ()}, "subtract", "holds nothing"),
    ],
)
def test_other_columns_are_refused_untouched(tmp_path, capsys, manager, details, mode, message):
    ms = make_ms(tmp_path / "a.ms")
    add_column(ms, manager, **details)
    before = {path: path.read_bytes() for path in ms.glob("table.[df]*")}
    assert predict(ms, EAST, "--column=MODEL_DATA", f"--mode={mode}") == 1
    assert re.search(f"MODEL_DATA .*{message}", capsys.readouterr().err)
    assert {path: path.read_bytes() for path in ms.glob("table.[df]*")} == before


def test_a_prediction_takes_the_beam_keywords_of_the_imaged_column(real_ms, tmp_path):
    pytest.importorskip("everybeam")
    ms = shutil.copytree(real_ms("lofar_hba_dysco_a1775"), tmp_path / "a.ms")
    with open_table(ms) as table:
        applied = table.getcolkeywords("DATA")
    assert predict(ms, (0, 0), "--column=MODEL_DATA", settings=["--beam-model=lofar"]) == 0
    with open_table(ms) as table:
        assert {name: table.getcolkeyword("MODEL_DATA", name) for name in BEAM} == applied


def test_beam_keywords_are_not_left_stale_or_mixed(tmp_path):
    ms = make_ms(tmp_path / "a.ms")
    add_column(ms, "StandardStMan")
    with open_table(ms, write=True) as table:
        table.putcolkeywords("MODEL_DATA", BEAM)
    observation = ingest(ms, tmp_path / "a.h5").observation
    check_column(observation, "MODEL_DATA", "add", False)
    with pytest.raises(InputError, match=r"LOFAR_APPLIED_BEAM .* differ"):
        check_column(observation, "MODEL_DATA", "add", False, with_beam=True)
    assert predict(ms, EAST, "--column=MODEL_DATA") == 0
    with open_table(ms) as table:
        assert not BEAM.keys() & table.getcolkeywords("MODEL_DATA").keys()


@pytest.mark.parametrize("case", ["told", "flagged", "other direction", "data flagged too"])
def test_a_subtraction_says_where_the_solutions_are_flagged(tmp_path, case):
    lm = WEST if case == "other direction" else EAST
    ms = make_ms(tmp_path / "a.ms", point_sources([(*lm, 1)]))
    time = get_column(ms, "TIME")
    times, frequencies, weights = np.unique(time), np.linspace(140e6, 160e6, 6), np.ones((12, 6, 8, 2))
    weights[:6, 4:, 2, 0] = 0
    axes = {"time": times, "freq": frequencies, "ant": get_column(ms / "ANTENNA", "NAME"), "dir": ["east", "west"]}
    sources = {"east": CENTRE.radec(EAST), "west": CENTRE.radec(WEST)}
    write_h5parm(tmp_path / "g.h5", {"phase000": ("phase", axes, 0 * weights, weights)}, sources)
    rows = ((get_column(ms, "ANTENNA1") == 2) | (get_column(ms, "ANTENNA2") == 2)) & (time < times[6])
    lost = np.broadcast_to(np.outer(rows, np.arange(6) >= 4)[..., None], (len(time), 6, 4))
    put_column(ms, "FLAG", lost & (case == "data flagged too"))

    words = ["--column=DATA", "--mode=subtract", "--overwrite", *["--flag-unsolved"] * (case == "flagged")]
    assert predict(ms, lm, *words, settings=[f"--solutions={tmp_path / 'g.h5'}"]) == 0

    assert np.array_equal(abs(get_column(ms, "DATA")[..., 0]) > 0.01, lost[..., 0] & (lm == EAST))
    assert np.array_equal(get_column(ms, "FLAG"), lost & (case in ("flagged", "data flagged too")))
    if case in ("told", "flagged"):
        assert re.search("flagged solutions .*ST002.* still in DATA", *log.record.warnings)
        assert log.record.facts["statistics"][0]["share"] == pytest.approx(lost.mean())
    else:
        assert log.record.warnings == []

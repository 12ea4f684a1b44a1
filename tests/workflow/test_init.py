import math
import os
import re
from pathlib import Path

import numpy as np
import pytest

from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.init.command import starting_config
from facetflow.workflow.settings.config import load_config, resolve_ms
from support.jones import write_h5parm
from support.measurement_sets import CENTRE, C, get_column, make_ms
from support.parsets import LOTSS, OXKAT, parset

ARCSEC = math.radians(1 / 3600)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loaded(text):
    Path("my.yaml").write_text(text, encoding="utf-8")
    return load_config(Path("my.yaml"))


def translated(options):
    Path("old.parset").write_text(options if isinstance(options, str) else parset(options))
    text = starting_config([Path("old.parset")])
    return loaded(text), text


@pytest.mark.parametrize("name", ["obs.ms", 'it\'s [a] #1: {é}, "x".ms', "010"])
def test_the_image_suits_the_data(name):
    ms = make_ms(Path(name))
    options = loaded(starting_config([ms]))
    finest_fringe = C / 160e6 / np.hypot(*get_column(Path(name).rename("plain.ms"), "UVW").T[:2]).max()
    assert options.ms == (name,)
    assert 4 <= finest_fringe / options.image.cell < 4.5
    assert options.image.bands == 2


def gains(name, ms, days_later=0, offsets=(-0.05, 0.04)):
    times = np.unique(get_column(ms, "TIME")) + 86400 * days_later
    sources = {f"d{k}": CENTRE.radec([offset, 0.01]) for k, offset in enumerate(offsets)}
    axes = {"time": times, "ant": [f"ST{k:03}" for k in range(8)], "dir": list(sources)}
    write_h5parm(name, {"phase000": ("phase", axes, np.zeros([len(axis) for axis in axes.values()]))}, sources)


def test_the_newest_solutions_that_fit_are_chosen_and_covered():
    ms = make_ms(Path("obs.ms"))
    for age, (name, details) in enumerate(
        {"other_day.h5": {"days_later": 3}, "one.h5": {"offsets": [0]}, "new.h5": {}, "old.h5": {}}.items()
    ):
        gains(name, ms, **details)
        os.utime(name, (1e9 - age, 1e9 - age))
    Path("junk.h5").write_text("no")
    text = starting_config([ms])
    options = loaded(text)
    assert [entry.file for entry in options.solutions] == [("new.h5",)]
    assert options.image.size[0] * options.image.cell / 2 > 0.05
    assert re.search(r"# - .*other_day.h5.*does not fit", text)
    assert "junk" not in text
    assert len(loaded(text.replace("# - ", "- ")).solutions) == 4


def test_real_sets_of_several_fields_or_with_no_sample(real_ms):
    options = loaded(starting_config([mosaic := real_ms("alma_antennae_mosaic")]))
    assert (options.data.field, options.beam.model) == ("all", "alma")
    assert resolve_ms(options.ms) == [mosaic]
    with pytest.raises(InputError, match="flagged"):
        starting_config([real_ms("meerkat_allflagged")])


@pytest.mark.parametrize("name", ["gone.ms", "gone.parset"])
def test_a_missing_input(name):
    with pytest.raises(InputError, match=f"{name} does not exist"):
        starting_config([Path(name)])


def test_the_lotss_parset():
    options, _ = translated(LOTSS)
    assert (options.ms, options.output) == (("mslist.txt",), "image_full")
    assert (options.data.column, options.data.weight_column) == ("DATA_DI_CORRECTED", "IMAGING_WEIGHT")
    assert (options.data.uv_min.value, options.data.uv_max.value) == (100, 1e6)
    assert (options.image.size, options.image.bands, options.weighting.robust) == ((20000, 20000), 2, -0.5)
    assert [options.image.cell, options.facets.max_size, *options.restore.beam] == pytest.approx(
        np.array([1.5, 5400, 6, 6, 0]) * ARCSEC
    )
    assert [(*entry.file, entry.folder, entry.apply) for entry in options.solutions] == [
        ("DDS3_full_slow", "SOLSDIR", "phase"),
        ("DDS3_full_smoothed", "SOLSDIR", "phase"),
    ]
    assert (options.beam.model, options.beam.mode, options.beam.normalize) == ("lofar", "array_factor", "centre")
    assert (options.facets.directions, options.facets.grid) == ("image.npy.ClusterCat.npy", None)
    assert (options.gridder.smearing, options.deconvolve.algorithm, options.deconvolve.max_cycles) == (True, "ssd", 3)


def test_the_oxkat_parset():
    options, _ = translated(OXKAT)
    assert (options.ms, options.data.field, options.data.windows) == (("field.ms",), 0, None)
    assert (options.facets.grid, options.image.bands, options.solutions, options.gridder.sparsify) == (4, 8, (), ())
    beam, clean = options.beam, options.deconvolve
    assert (beam.files, beam.swap_feeds, beam.time_step) == (("beams/meerkat_$(xy)_$(reim).fits",), True, 60)
    assert (clean.algorithm, clean.gain, clean.mask_threshold) == ("hogbom", 0.15, 4.5)
    assert [level.value for level in clean.threshold] == [3e-6, 3]


@pytest.mark.parametrize(
    "settings",
    [LOTSS, OXKAT, OXKAT | LOTSS | {"Output-Mode": "Dirty", "Selection-TaQL": "ANTENNA1 > 2", "New-Thing": 3}],
)
def test_every_option_is_accounted_for(settings):
    _, text = translated(settings)
    assert [name for name in settings if not re.search(rf"{name}\b", text)] == []


def test_the_sample_parset():
    options, text = translated((Path(__file__).parents[1] / "fuzz/samples/image.parset").read_text())
    assert (options.data.windows, options.data.channels) == (((0, 3),), ((4, 59),))
    assert options.data.time_range == (1800, 7200)
    assert (options.solutions[0].solset, options.solutions[0].tables) == ("sol000", ("phase000", "amplitude000"))
    assert [entry.apply for entry in options.solutions] == ["both", "phase"]
    assert (options.beam.rotation, options.deconvolve.spectral_indices) == ("none", (-1, -0.5, 0, 0.5, 1))
    assert "all sets share one selection" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[Image]\nCell = 1,5", "line 2: Image-Cell is '1,5'"),
        ("[Image]\nNPix = -4", "line 2: .*image.size"),
        ("[Image]\nNPix = 2**12", "line 2: .*plain numbers"),
        ("[Image]\nNPix = 64\nnpix = 64", "line 3: .*repeated"),
        ("[Beam]\nModel = GMRT", "line 2: .*only LOFAR, FITS"),
        ("msin = a.ms", "line 1: .*DP3"),
        ("# nothing", "no option"),
    ],
)
def test_bad_parsets(text, message):
    with pytest.raises(InputError, match=f"old.parset.*{message}"):
        translated(text)

"""Solutions and beams whose values are legal but cannot be meant: the share and the place are told."""

import json

import numpy as np
import pytest

from facetflow.stages.compute_jones import screening, term
from facetflow.stages.core.runtime import log
from support.jones import (
    START,
    expand,
    observation,
    run_stage,
    square_facets,
    squinted,
    turned,
    write_beam,
    write_h5parm,
    write_killms,
)

OBSERVED, FACETS = observation(), square_facets()
CHANNELS = OBSERVED.windows[0].frequencies
SOURCES = {f"d{number}": position for number, position in enumerate(FACETS.directions)}
AXES = {"dir": list(SOURCES), "time": OBSERVED.times, "freq": CHANNELS, "ant": OBSERVED.antenna_names}
PLANES = np.linspace(140e6, 160e6, 5)


def sound_amplitudes():
    """With a bandpass that falls tenfold at its edge, and one antenna of four times the gain."""
    values = np.random.default_rng(1).uniform(70, 130, (4, 12, 8, 5))
    values[:, :, 0] /= 10
    values[..., 4] *= 4
    return values


def screen(folder, values, title="amplitude", sources=SOURCES, **keys):
    path = write_h5parm(folder / "gains.h5", {"table": (title, AXES, values)}, sources)
    return run_stage(folder, OBSERVED, FACETS, "--solutions", json.dumps({"file": str(path)} | keys))[1]


def test_sound_amplitudes_get_no_remark(tmp_path):
    screen(tmp_path, sound_amplitudes())
    assert (log.record.warnings, log.record.facts.get("statistics")) == ([], None)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("place", "factor", "what", "where"),
    [
        (np.s_[1, 7, 3, 2], 30, "outliers", "antenna ST002; direction d1; 2017-09-04 16:01:10; 148.571 MHz"),
        (np.s_[:, :, :, 3], 100, "outliers", "antenna ST003"),
        (np.s_[2, :, 1:], 100, "outliers", "direction d2; 142.857 to 160 MHz"),
        (np.s_[:, 2:4, :, 0], 1e-3, "under 1/20", "antenna ST000; 2017-09-04 16:00:20 to 2017-09-04 16:00:30"),
        (np.s_[:, :, 7], 0, "exactly zero", "160 MHz"),
    ],
)
def test_odd_amplitudes_are_placed(tmp_path, monkeypatch, streamed, place, factor, what, where):
    for module in (term, screening) if streamed else ():
        monkeypatch.setattr(module, "VALUES_AT_ONCE", 1500)
    values = sound_amplitudes()
    values[place] *= factor
    screen(tmp_path, values)
    (found,) = [entry for entry in log.record.facts["statistics"] if what in entry["what"]]
    assert found["share"] == pytest.approx(values[place].size / values.size)
    assert found["where"].endswith(f"gains.h5 (sol000/table): {where}")
    assert "flag_outliers" in log.record.warnings[0]


def test_the_key_that_the_warning_names_flags_just_those(tmp_path):
    values = np.random.default_rng(2).uniform(0.7, 1.3, (4, 12, 8, 5))
    values[1, 7, 3, 2], values[0, 0, 0, 0], values[3, 1, 1, 1] = 30, 0, 0.01
    found = expand(screen(tmp_path, values, flag_outliers=5), OBSERVED)[..., 0, 0]
    np.testing.assert_allclose(found, np.where(abs(values - 1) < 0.5, values, np.nan), rtol=1e-6)
    assert log.record.warnings == []
    assert log.record.facts["statistics"][0]["share"] == 3 / values.size


def test_a_quarter_turn_is_no_outlier_in_killms_gains_but_a_spike_is(tmp_path):
    gains = turned(np.random.default_rng(3).choice([0, np.pi / 2], (6, 1, 5, 4)))
    gains[2, 0, 1, 3, 1] *= 50
    slots = START + 20 * np.arange(6)[:, None] + [0, 20]
    write_killms(tmp_path / "g.npz", gains, slots, [[1e8, 2e8]], OBSERVED.antenna_names, FACETS.directions)
    run_stage(tmp_path, OBSERVED, FACETS, "--solutions", tmp_path / "g.npz")
    assert [entry["share"] for entry in log.record.facts["statistics"]] == [1 / 120]


@pytest.mark.parametrize(("times", "warns"), [(3, False), (9, True)])
def test_flagged_solutions_are_counted_and_get_a_warning_if_they_are_most(tmp_path, times, warns):
    values = np.zeros((4, 12, 8, 5))
    values[:, :times] = np.nan
    screen(tmp_path, values, "phase")
    assert [entry["share"] for entry in log.record.facts["statistics"]] == [times / 12]
    assert bool(log.record.warnings) == warns


def test_a_clock_in_nanoseconds_is_noticed(tmp_path):
    screen(tmp_path, sound_amplitudes(), "clock")
    assert "100% of the clock values are beyond" in log.record.warnings[0]


@pytest.mark.parametrize(("shared", "names"), [(["d3"], "d0, d3 share"), (["d1", "d2", "d3"], "d0, d1, d2, d3 share")])
def test_directions_at_one_position_are_named(tmp_path, shared, names):
    screen(tmp_path, sound_amplitudes(), sources=SOURCES | dict.fromkeys(shared, SOURCES["d0"].astype("f4")))
    assert [names in warning for warning in log.record.warnings] == [True]


def without_plane(pixels, header):
    pixels[2] = 0
    return pixels


@pytest.mark.parametrize(
    ("edit", "keys", "words"),
    [
        (None, [], None),
        (lambda pixels, header: pixels * 20, ["--beam-normalize=centre"], None),
        (lambda pixels, header: pixels * 20, [], "values are above 5"),
        (lambda pixels, header: pixels / 3, [], "at its centre, not about 1"),
        (without_plane, [], "all zero at 150 MHz"),
        (None, ['--beam-antenna-types={"~st0": "big"}'], "matches no antenna"),
    ],
)
def test_odd_beams_are_noticed(tmp_path, edit, keys, words):
    files = write_beam(tmp_path, squinted, PLANES, side=21, edit=edit)
    run_stage(tmp_path, OBSERVED, FACETS, "--beam-model=fits", f"--beam-files={files}", *keys)
    assert words in " ".join(log.record.warnings) if words else log.record.warnings == []


def test_facets_where_the_beam_is_blank_are_named(tmp_path):
    def blank_east(pixels, header):
        pixels[..., :20] = np.nan
        return pixels

    files = write_beam(tmp_path, squinted, PLANES, side=41, edit=blank_east)
    run_stage(tmp_path, OBSERVED, FACETS, "--beam-model=fits", f"--beam-files={files}", "--beam-rotation=none")
    (found,) = log.record.facts["statistics"]
    assert (found["share"], found["where"]) == (0.5, "fits beam: directions f0, f2")

import shutil
import sys
import tarfile
from importlib.util import find_spec

import numpy as np
import pytest

from facetflow.stages.core.beams import beam_problems
from facetflow.stages.core.beams.coverage import beam_coverage
from facetflow.stages.core.formats.measurement_set import describe
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.runtime import log
from support.jones import expand, run_stage, square_facets
from support.measurement_sets import get_column, make_ms, open_table

needs_everybeam = pytest.mark.skipif(not find_spec("everybeam"), reason="everybeam is not installed")
LOFAR = BeamOptions(model="lofar")


def observe(path):
    return describe(path, DataOptions(column="DATA")).observation


def beam_at(folder, observed, direction, *flags):
    """(time, chan, station, 2, 2)."""
    facets = square_facets(side=1, cell=1e-5, centre=direction)
    return expand(run_stage(folder, observed, facets, "--beam-model=lofar", *flags)[1], observed)[0]


@needs_everybeam
@pytest.mark.parametrize(
    ("mode", "column"), [("full", "DATA_ucf"), ("array_factor", "DATA_ARRAY_FACTOR"), ("element", "DATA_ELEMENT")]
)
def test_the_beam_undoes_dp3s_correction(tmp_path, shared, real_ms, mode, column):
    with tarfile.open(shared / "data" / "oracles" / "dp3_tApplyBeam.tab.tgz") as archive:
        archive.extractall(tmp_path, filter="data")
    observed = observe(ms := real_ms("lofar_hba_3c48"))
    beam = beam_at(tmp_path, observed, observed.centre, f"--beam-mode={mode}")

    slots = np.searchsorted(observed.times, get_column(ms, "TIME"))
    p, q = (beam[slots, :, np.searchsorted(observed.antennas_used, get_column(ms, f"ANTENNA{n}"))] for n in (1, 2))
    corrected = np.linalg.inv(p) @ get_column(ms, "DATA").reshape(p.shape) @ np.linalg.inv(q).conj().swapaxes(-1, -2)
    expected = get_column(tmp_path / "tApplyBeam.tab", column).reshape(p.shape)
    good = ~get_column(ms, "FLAG").any(-1)
    assert np.linalg.norm((corrected - expected)[good]) < 1e-3 * np.linalg.norm(expected[good])


@needs_everybeam
def test_off_the_axis_the_beam_is_everybeams_own(tmp_path, real_ms):
    observed = observe(real_ms("lofar_hba_dysco_a1775"))
    target = Direction(observed.centre.ra + 0.02, observed.centre.dec - 0.015)
    beam = beam_at(tmp_path, observed, target, "--beam-normalize=none")
    assert "applies it again" in log.record.warnings[0]

    import everybeam

    telescope, frequency = everybeam.load_telescope(observed.path), observed.windows[0].frequencies[2]
    for slot, station in [(0, 3), (-1, -1)]:
        row = int(observed.antennas_used[station])
        expected = telescope.station_response(observed.times[slot], row, frequency, target.ra, target.dec)
        np.testing.assert_allclose(beam[slot, 2, station], expected, atol=2e-4)


@needs_everybeam
@pytest.mark.parametrize("mode", ["full", "array_factor"])
def test_a_beam_that_is_already_applied_is_not_applied_twice(tmp_path, real_ms, mode):
    observed = observe(real_ms("lofar_hba_dysco_a1775"))
    beam = beam_at(tmp_path, observed, observed.centre, f"--beam-mode={mode}")
    np.testing.assert_allclose(beam, np.broadcast_to(np.eye(2), beam.shape), atol=1e-5)


@needs_everybeam
def test_only_the_applied_part_is_removed_and_on_the_left(tmp_path, real_ms):
    ms = shutil.copytree(real_ms("lofar_hba_3c48"), tmp_path / "my $HOME.ms")
    observed = observe(ms)
    at, target = (Direction(observed.centre.ra + offset, observed.centre.dec) for offset in (0.01, -0.02))
    element, full = beam_at(tmp_path, observed, at, "--beam-mode=element"), beam_at(tmp_path, observed, target)
    centred = np.linalg.inv(beam_at(tmp_path, observed, observed.centre)) @ full
    np.testing.assert_allclose(beam_at(tmp_path, observed, target, "--beam-normalize=centre"), centred, atol=1e-4)

    shutil.copytree(ms, marked := tmp_path / "marked.ms")
    with open_table(marked, write=True) as table:
        position = {"m0": {"value": at.ra, "unit": "rad"}, "m1": {"value": at.dec, "unit": "rad"}}
        table.putcolkeyword("DATA", "LOFAR_APPLIED_BEAM_MODE", "Element")
        table.putcolkeyword("DATA", "LOFAR_APPLIED_BEAM_DIR", {"type": "direction", "refer": "J2000"} | position)
    np.testing.assert_allclose(beam_at(tmp_path, observe(marked), target), np.linalg.inv(element) @ full, atol=1e-4)


@needs_everybeam
def test_the_width_is_that_of_a_station(real_ms):
    width = beam_coverage(LOFAR, [observe(real_ms("lofar_hba_3c48"))]).width
    assert 0.7 < width / (299792458 / 134.4e6 / 30.75) < 1.3


def test_without_everybeam_the_message_says_how_to_get_it(real_ms, monkeypatch):
    monkeypatch.setitem(sys.modules, "everybeam", None)
    (problem,) = beam_problems(LOFAR, observe(real_ms("lofar_hba_3c48")))
    assert "pip install 'facetflow[lofar]'" in problem


def test_another_telescope_is_refused(tmp_path):
    (problem,) = beam_problems(LOFAR, observe(make_ms(tmp_path / "obs.ms", dumps=2)))
    assert "LOFAR_ANTENNA_FIELD" in problem

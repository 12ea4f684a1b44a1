import os
import shutil

import numpy as np
import pytest

from facetflow.stages.core.formats.measurement_set import MeasurementSet, describe
from facetflow.stages.core.formats.measurement_set.selection import rows
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.runtime.errors import InputError
from support.ingested import ingest
from support.measurement_sets import CIRCULAR, C, get_column, make_ms, open_table, put_column


def test_a_description_agrees_with_the_set_and_with_ingest(tmp_path):
    ms = make_ms(tmp_path / "a.ms", windows=[[2e8, 1e8], [3e8]], correlations=CIRCULAR, autocorrelations=True)
    found, ingested = describe(ms), ingest(ms, tmp_path / "v.h5").observation
    uvw = get_column(ms, "UVW")
    assert (found.rows, found.samples, found.interval) == (2 * 28 * 12, 3 * 28 * 12, 60)
    assert found.longest_baseline == pytest.approx(np.linalg.norm(uvw, axis=1).max())
    assert found.longest_uv == pytest.approx(np.linalg.norm(uvw[:, :2], axis=1).max() * 3e8 / C)
    assert found.uv_extent == pytest.approx(np.abs(uvw).max(0) * 3e8 / C)
    assert (found.observation.feeds, found.observation.correlations) == ("circular", CIRCULAR)
    for name in vars(ingested).keys() - {"windows"}:
        np.testing.assert_equal(getattr(found.observation, name), getattr(ingested, name))
    assert [window.channels.tolist() for window in found.observation.windows] == [[1, 0], [0]]


def test_a_sample_of_a_long_set_spans_it_and_misses_no_usable_row(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_ROWS", 28)
    ms = make_ms(tmp_path / "a.ms", dumps=40)
    found, times = describe(ms, most_rows=100), np.unique(get_column(ms, "TIME"))
    assert (found.rows, len(found.observation.times)) == (40 * 28, 4)
    assert found.observation.times[[0, -1]].tolist() == times[[0, -1]].tolist()
    for column, shape in ("FLAG", (40 * 28, 6, 4)), ("FLAG_ROW", (40 * 28,)):
        put_column(ms, column, np.broadcast_to(get_column(ms, "TIME") != times[2], shape[::-1]).T)
        assert times[2] in describe(ms, most_rows=100).observation.times


def set_frame(ms):
    with open_table(ms / "FIELD", write=True) as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": "AZEL"})


def set_moving(ms):
    with open_table(ms / "FIELD", write=True) as table:
        table.putcell("PHASE_DIR", 0, np.array([[1, 1], [1e-6, 0]]))


def truncate_data(ms):
    with open_table(ms) as table:
        number = table.getdminfo("DATA")["SEQNR"]
    os.truncate(ms / f"table.f{number}_TSM0", 100)


def set_three_channels(ms):
    with open_table(ms / "SPECTRAL_WINDOW", write=True) as table:
        for name in "CHAN_FREQ", "CHAN_WIDTH":
            table.putcell(name, 0, table.getcell(name, 0)[:3])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "does not exist"),
        (lambda ms: (ms / "table.dat").unlink(), "not a Measurement Set"),
        (lambda ms: (ms / "table.dat").write_text("nonsense"), "cannot be read"),
        (lambda ms: shutil.rmtree(ms / "FIELD"), "no FIELD table"),
        (truncate_data, "damaged or incomplete"),
        (set_frame, "frame AZEL"),
        (set_moving, "moves with time"),
        (set_three_channels, "has 3 channels"),
        (lambda ms: put_column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ", np.zeros((1, 6))), "positive frequency"),
        (lambda ms: put_column(ms / "POLARIZATION", "CORR_TYPE", np.int32([[13, 14, 15, 16]])), "all linear or all"),
        (lambda ms: put_column(ms, "ANTENNA2", np.full(336, 8, np.int32)), "ANTENNA table has 8 rows"),
        (lambda ms: put_column(ms, "DATA_DESC_ID", np.full(336, 1, np.int32)), "row 1 of its DATA_DESCRIPTION"),
        (lambda ms: put_column(ms, "FLAG", np.ones((336, 6, 4), bool)), "is flagged"),
    ],
)
def test_a_bad_set_is_named_with_its_fault(tmp_path, damage, message):
    damage(ms := make_ms(tmp_path / "a.ms"))
    with pytest.raises(InputError, match=message) as caught:
        describe(ms)
    assert "a.ms" in str(caught.value)


def test_a_subtable_is_not_taken_for_a_set(tmp_path):
    with pytest.raises(InputError, match="not a Measurement Set"):
        describe(make_ms(tmp_path / "a.ms") / "ANTENNA")


def test_corrected_data_is_preferred(real_ms):
    assert describe(real_ms("lofar_hba_3c48")).observation.column == "CORRECTED_DATA"
    assert describe(real_ms("lofar_hba_3c48"), DataOptions(column="data")).observation.column == "DATA"


@pytest.mark.parametrize(
    ("name", "field", "frame"), [("alma_icrs_1bl", 2, "ICRS"), ("evla_2spw", 1, "J2000"), ("vla_3c273", 0, "B1950")]
)
def test_the_only_field_with_rows_is_found_with_its_frame(real_ms, name, field, frame):
    observation = describe(real_ms(name)).observation
    assert (observation.field, observation.centre.frame) == (field, frame)


def test_the_applied_beam_is_read_from_the_column(real_ms):
    with MeasurementSet(real_ms("lofar_hba_dysco_a1775")) as ms:
        beam = ms.applied_beam("DATA")
    assert beam.mode == "full"
    assert np.degrees([beam.direction.ra, beam.direction.dec]) == pytest.approx([205.46, 26.36], abs=0.01)
    assert describe(real_ms("lofar_hba_3c48")).applied_beam.mode == "none"

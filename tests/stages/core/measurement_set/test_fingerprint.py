import shutil

import numpy as np
import pytest
from casacore import tables

from facetflow.ext.ingest import hash_rows
from facetflow.stages.core.formats.measurement_set import fingerprint
from facetflow.stages.core.formats.measurement_set.fingerprint import unchanged
from support.ingested import ingest, noise
from support.measurement_sets import get_column, make_ms, open_table, put_column


@pytest.fixture
def noted(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_SETTLING_NS", 0)
    ms = make_ms(tmp_path / "a.ms", noise(0), autocorrelations=True)
    ingest(ms, tmp_path / "v.h5", "--fingerprint", tmp_path / "f.json", "--data-exclude-antennas=ST007")
    return ms, tmp_path / "f.json"


@pytest.fixture
def hashings(monkeypatch):
    """Counts the times that the contents are read again."""
    calls, reader = [], fingerprint.SampleReader
    monkeypatch.setattr(fingerprint, "SampleReader", lambda selection: calls.append(1) or reader(selection))
    return calls


def add_column(ms, name):
    with open_table(ms, write=True) as table:
        manager = {"TYPE": "TiledColumnStMan", "NAME": name, "SPEC": {"DEFAULTTILESHAPE": np.int32([4, 6, 64])}}
        table.addcols(tables.makearrcoldesc(name, 0j, shape=[6, 4], valuetype="complex"), manager)


def edit(table, column, change, row=1):
    values = get_column(table, column)
    values[row] = change(values[row])
    put_column(table, column, values)


def test_reading_and_adding_a_column_cost_no_hashing(noted, hashings):
    ms, note = noted
    get_column(ms, "DATA")
    ms.touch()
    add_column(ms, "MODEL_DATA")
    put_column(ms, "MODEL_DATA", get_column(ms, "DATA"))
    assert unchanged(note)
    assert not hashings


def test_touched_files_are_hashed_once_and_are_no_change(noted, hashings):
    ms, note = noted
    for path in ms.rglob("*"):
        path.touch()
    assert unchanged(note)
    assert unchanged(note)
    assert len(hashings) == 1


def test_files_written_just_before_ingest_are_not_trusted(tmp_path, hashings, monkeypatch):
    monkeypatch.setattr(fingerprint, "_SETTLING_NS", 10**12)
    ingest(make_ms(tmp_path / "a.ms"), tmp_path / "v.h5", "--fingerprint", tmp_path / "f.json")
    assert unchanged(tmp_path / "f.json")
    assert hashings


def test_unused_rows_and_columns_may_change(noted):
    ms, note = noted
    edit(ms, "DATA", lambda cell: cell + 1, row=0)  # an autocorrelation
    edit(ms, "DATA", lambda cell: cell + 1, row=7)  # of the excluded antenna
    edit(ms, "SCAN_NUMBER", lambda cell: cell + 1)
    assert unchanged(note)


@pytest.mark.parametrize(
    "change",
    [
        lambda ms: edit(ms, "DATA", np.conj),
        lambda ms: edit(ms, "DATA", lambda cell: cell[::-1]),
        lambda ms: edit(ms, "DATA", lambda cells: cells[::-1].copy(), row=slice(1, 3)),
        lambda ms: edit(ms, "FLAG", lambda cell: np.arange(24).reshape(6, 4) == 23),
        lambda ms: edit(ms, "FLAG_ROW", np.logical_not),
        lambda ms: edit(ms, "WEIGHT_SPECTRUM", lambda cell: 2 * cell),
        lambda ms: edit(ms, "UVW", np.negative),
        lambda ms: edit(ms, "TIME", lambda time: time + 1),
        lambda ms: edit(ms / "SPECTRAL_WINDOW", "CHAN_FREQ", lambda cell: cell + 1, row=0),
        lambda ms: edit(ms / "FIELD", "PHASE_DIR", lambda cell: cell + 1e-9, row=0),
        lambda ms: edit(ms / "ANTENNA", "POSITION", lambda cell: cell + 1),
        lambda ms: add_column(ms, "CORRECTED_DATA"),
        shutil.rmtree,
    ],
)
def test_any_change_in_what_was_used_is_seen(noted, change):
    ms, note = noted
    assert unchanged(note)
    change(ms)
    assert not unchanged(note)


def test_a_new_centre_in_the_first_set_changes_the_others(tmp_path):
    first, second = make_ms(tmp_path / "a.ms"), make_ms(tmp_path / "b.ms")
    ingest(second, tmp_path / "v.h5", "--centre-of", first, "--fingerprint", tmp_path / "f.json")
    edit(first, "DATA", lambda cell: 2 * cell)
    assert unchanged(tmp_path / "f.json")
    edit(first / "FIELD", "PHASE_DIR", lambda cell: cell + 1e-3, row=0)
    assert not unchanged(tmp_path / "f.json")


def test_a_missing_or_damaged_fingerprint_counts_as_a_change(tmp_path):
    assert not unchanged(tmp_path / "f.json")
    for text in "{", "{}", "[]":
        (tmp_path / "f.json").write_text(text)
        assert not unchanged(tmp_path / "f.json")


@pytest.mark.parametrize("length", [1, 16, 40])
@pytest.mark.parametrize("fill", [0, 1, 255])
def test_the_hash_sees_every_bit_and_adds_over_rows(length, fill):
    cells, rows = np.full((2, length), fill, np.uint8), np.array([0, 9])
    digests = {whole := hash_rows(cells, rows, 0)}
    assert (hash_rows(cells[:1], rows[:1], 0) + hash_rows(cells[1:], rows[1:], 0)) % 2**64 == whole
    for flipped in np.packbits(np.eye(16 * length, dtype=bool), axis=1):
        digests.add(hash_rows(cells ^ flipped.reshape(2, -1), rows, 0))
    assert len(digests) == 1 + 16 * length

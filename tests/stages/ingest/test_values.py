"""Stokes visibilities, weights and flags, against the same worked out in numpy."""

import shutil

import numpy as np
import pytest
from casacore import tables
from hypothesis import given
from hypothesis import strategies as st

from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.core.runtime import log
from facetflow.stages.ingest import plan
from facetflow.stages.ingest.cli import main
from support.ingested import by_row, ingest, noise, refusal
from support.measurement_sets import CIRCULAR, LINEAR, get_column, make_ms, open_table, put_column
from support.runs import command, execute

SMALL = {"antennas": 4, "dumps": 3}  # 18 rows
FORMULAS = {
    "linear": {"I": ("XX", "YY", 1, 2), "Q": ("XX", "YY", -1, 2), "U": ("XY", "YX", 1, 2), "V": ("XY", "YX", -1, 2j)},
    "circular": {"I": ("RR", "LL", 1, 2), "V": ("RR", "LL", -1, 2), "Q": ("RL", "LR", 1, 2), "U": ("RL", "LR", -1, 2j)},
}


@given(
    seed=st.integers(0, 1000),
    correlations=st.sampled_from([LINEAR, LINEAR, CIRCULAR, ("YY", "YX", "XX", "XY"), ("LL", "RR"), ("XX", "YY")]),
    channels=st.integers(1, 19),
    descending=st.booleans(),
    scale=st.sampled_from([1e-13, 1, 1e30]),
    damage=st.sampled_from([0, 0.003, 0.04]),
)
def test_every_sample_follows_the_formulas(tmp_path_factory, seed, correlations, channels, descending, scale, damage):
    rng, folder, shape = np.random.default_rng(seed), tmp_path_factory.mktemp("set"), (18, channels, len(correlations))
    data, weight = rng.normal(size=(*shape, 2)) @ [1, 1j], scale * rng.uniform(0.1, 3, shape)
    for array, values in (data, [np.nan, complex(0, np.inf)]), (weight, [0, -1, np.nan, np.inf]):
        for value in values:
            array[1:][rng.random(shape)[1:] < damage] = value
    flag = (rng.random(shape) < 2 * damage) & (np.arange(18) > 0)[:, None, None]
    order = slice(None, None, -1 if descending else 1)
    windows = [np.sort(rng.uniform(1e8, 2e8, channels))[order]]
    ms = make_ms(folder / "a.ms", data, weight=weight, flag=flag, windows=windows, correlations=correlations, **SMALL)

    found = ingest(ms, folder / "v.h5")

    good, data, weight = (
        dict(zip(correlations, np.moveaxis(array[:, order], 2, 0)))
        for array in (
            ~flag & np.isfinite(data) & np.isfinite(weight) & (weight > 0),
            np.nan_to_num(data, posinf=0),
            weight,
        )
    )
    formulas = FORMULAS["linear" if "XX" in correlations else "circular"]
    first, second = formulas["I"][:2]
    usable = good[first] & good[second]
    expected_weight = np.zeros(usable.shape)
    expected_weight[usable] = 4 / (1 / weight[first][usable] + 1 / weight[second][usable])
    np.testing.assert_allclose(by_row(found, "weight", 18), expected_weight, rtol=1e-6)
    assert set(found.observation.stokes) == {letter for letter, formula in formulas.items() if formula[0] in data}
    (block,) = found.blocks
    assert sorted(block.rows[...]) == np.flatnonzero(usable.any(1)).tolist()
    for letter in found.observation.stokes:
        a, b, sign, divisor = formulas[letter]
        expected = np.where(usable & good[a] & good[b], (data[a] + sign * data[b]) / divisor, 0)
        np.testing.assert_allclose(by_row(found, letter, 18), expected, atol=1e-6)
    bad_cross = usable & ~np.all(list(good.values()), axis=0)
    assert (by_row(found, "cross_flags", 18) == bad_cross).all() if bad_cross.any() else block.cross_flags is None


@pytest.mark.parametrize("name", ["XX", "LL", "I"])
def test_one_correlation_stands_for_stokes_i(tmp_path, name):
    ms = make_ms(tmp_path / "a.ms", noise(0, 1), correlations=[name], weight=3, **SMALL)
    found = ingest(ms, tmp_path / "v.h5")
    assert (found.observation.stokes, found.observation.correlations) == ("I", (name,))
    assert (by_row(found, "I", 18) == get_column(ms, "DATA")[..., 0]).all()
    assert (by_row(found, "weight", 18) == 3).all()


def replace_column(ms, name, cells):
    """By a column of variable shape, in which only the rows of the dict `cells` are filled."""
    with open_table(ms, write=True) as table:
        if name in table.colnames():
            table.removecols(name)
        manager = {"TYPE": "StandardStMan", "NAME": "replaced", "SPEC": {}}
        table.addcols(tables.makearrcoldesc(name, 0.0, valuetype="float"), manager)
        for row, cell in cells.items():
            table.putcell(name, row, np.float32(cell))


@pytest.mark.parametrize(
    ("column", "cell", "filled", "expected", "warning"),
    [
        ("WEIGHT_SPECTRUM", np.ones((6, 4)), [], 10, None),
        ("WEIGHT_SPECTRUM", np.zeros((6, 4)), range(18), 10, "zero throughout"),
        ("WEIGHT_SPECTRUM", np.ones((9, 4)), range(18), 10, "does not fit"),
        ("WEIGHT_SPECTRUM", np.ones((6, 4)), range(1, 18, 2), np.tile([[10], [2]], (9, 1)), None),
        ("WEIGHT_SPECTRUM", np.arange(1, 7), range(18), 2 * np.arange(1, 7), None),
        ("WEIGHT_SPECTRUM", [[2, 1, 1, 6]], range(18), 6, None),
        ("IMAGING_WEIGHT", np.arange(1, 7), range(18), 2 * np.arange(1, 7), None),
        ("SIGMA_SPECTRUM", np.full((6, 4), 0.5), range(18), 8, None),
    ],
    ids=["unfilled", "zeros", "stale shape", "half filled", "no corr axis", "one channel", "imaging", "sigma"],
)
def test_odd_weight_columns(tmp_path, column, cell, filled, expected, warning):
    ms = make_ms(tmp_path / "a.ms", weight=5, **SMALL)
    replace_column(ms, column, dict.fromkeys(filled, cell))
    found = ingest(ms, tmp_path / "v.h5", *[f"--data-weight-column={column}"] * (column != "WEIGHT_SPECTRUM"))
    np.testing.assert_allclose(by_row(found, "weight", 18), np.broadcast_to(expected, (18, 6)))
    assert [warning in message for message in log.record.warnings] == [True] * bool(warning)


def test_weights_can_be_ignored(tmp_path):
    found = ingest(make_ms(tmp_path / "a.ms", weight=0, **SMALL), tmp_path / "v.h5", "--data-weight-column=none")
    assert (by_row(found, "weight", 18) == 2).all()


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ({"flag": True}, "is flagged"),
        ({"flag": [False, False, False, True]}, "is flagged"),
        ({"visibilities": np.nan}, "NaN or infinite"),
        ({"weight": 0}, "weight of zero"),
        ({"antennas": 1, "autocorrelations": True}, "only autocorrelations"),
    ],
)
def test_no_usable_sample_fails_a_single_set_and_warns_for_one_of_several(tmp_path, capsys, contents, cause):
    ms, output = make_ms(tmp_path / "a.ms", **SMALL | contents), tmp_path / "out" / "v.h5"
    assert cause in refusal(capsys, main, "--ms", ms, "--output", output)
    assert not list(output.parent.iterdir())
    found = ingest(ms, output, "--centre-of", ms)
    assert found.blocks == []
    assert cause in found.observation.empty_because
    assert cause in log.record.warnings[0]


def test_unfilled_uvw_is_refused(tmp_path, capsys):
    ms = make_ms(tmp_path / "a.ms", **SMALL)
    put_column(ms, "UVW", np.zeros((18, 3)))
    assert "u = v = 0" in refusal(capsys, main, "--ms", ms, "--output", tmp_path / "v.h5")


def test_flagged_rows_and_rows_without_coordinates_are_dropped(tmp_path):
    ms = make_ms(tmp_path / "a.ms", **SMALL)
    put_column(ms, "FLAG_ROW", get_column(ms, "ANTENNA2") == 3)
    put_column(ms, "UVW", np.where(np.arange(18)[:, None] == 0, np.nan, get_column(ms, "UVW")))
    found = ingest(ms, tmp_path / "v.h5")
    assert sorted(found.blocks[0].rows[...]) == np.flatnonzero(get_column(ms, "ANTENNA2") != 3)[1:].tolist()
    assert found.observation.antennas_used.tolist() == [0, 1, 2]


def test_coordinates_only_keeps_every_row_and_needs_no_data(tmp_path):
    ms = make_ms(tmp_path / "a.ms", flag=True, autocorrelations=True, **SMALL)
    put_column(ms, "FLAG_ROW", np.ones(30, bool))
    with open_table(ms, write=True) as table:
        table.removecols("DATA")
    found = ingest(ms, tmp_path / "v.h5", "--coordinates-only", "--data-channels=1", "--data-uv-max=1m")
    (block,) = found.blocks
    assert (sorted(block.rows[...]), block.values, block.weight) == (list(range(30)), {}, None)
    assert (by_row(found, "uvw", 30) == get_column(ms, "UVW")).all()
    assert len(found.observation.windows[0].channels) == 6


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("threads", [1, 2])
def test_blocks_are_bounded_sorted_and_span_whole_scans(tmp_path, monkeypatch, shuffled, threads):
    monkeypatch.setattr(plan, "BLOCK_SAMPLES", 3000)
    for module in "selection.rows", "table", "samples":
        monkeypatch.setattr(f"facetflow.stages.core.formats.measurement_set.{module}.CHUNK_ROWS", 300)
    ms, rows = make_ms(tmp_path / "a.ms", noise(1), dumps=210, interval=10), 210 * 28
    put_column(ms, "TIME", get_column(ms, "TIME") + 1000 * (np.arange(rows) // (35 * 28)))
    if shuffled:
        order = np.random.default_rng(0).permutation(rows)
        for name in "TIME", "ANTENNA1", "ANTENNA2", "UVW":
            put_column(ms, name, get_column(ms, name)[order])

    found = ingest(ms, tmp_path / "v.h5", "--threads", threads, *["--memory", "1MB"] * (threads == 1))

    assert sorted(np.concatenate([block.rows[...] for block in found.blocks])) == list(range(rows))
    for block in found.blocks:
        keys = list(zip(block.antenna1[...], block.antenna2[...], block.time[...]))
        assert keys == sorted(keys)
        assert 1500 < np.prod(block.weight.shape) < 3200
        assert set(np.unique(block.antenna1[...] * 8 + block.antenna2[...], return_counts=True)[1]) == {70}
    np.testing.assert_allclose(by_row(found, "I", rows), get_column(ms, "DATA")[..., ::3].mean(-1), atol=1e-6)
    for name in "TIME", "ANTENNA1", "ANTENNA2", "UVW", "INTERVAL":
        assert (by_row(found, name.lower(), rows) == get_column(ms, name)).all()


def test_a_baseline_longer_than_a_block_is_cut():
    assert plan.cut_between_baselines(np.array([300]), 310, 100)[1:3] == [103, 206]


def test_a_selection_from_another_set_is_read(tmp_path):
    ms = make_ms(tmp_path / "a.ms", noise(2), **SMALL)
    with open_table(ms) as table, table.selectrows(list(range(17, 0, -2))) as part:
        part.copy(str(tmp_path / "part.ms")).close()
    found = ingest(tmp_path / "part.ms", tmp_path / "v.h5")
    np.testing.assert_allclose(by_row(found, "I", 9), get_column(ms, "DATA")[17:0:-2, :, ::3].mean(-1), atol=1e-6)


def test_reading_changes_nothing_and_takes_any_name(tmp_path):
    (folder := tmp_path / "$HOME; [é] {a} 'b\"").mkdir()
    ms = make_ms(folder / "a b.ms", noise(3))

    def state():
        return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in [ms, *ms.rglob("*")]}

    before = state()
    execute(command("facetflow-ingest", "--ms", ms, "--output", "v.h5", "--data-exclude-antennas=ST003"), tmp_path)
    found = Visibilities.read(tmp_path / "v.h5")
    assert state() == before
    plain = shutil.copytree(ms, tmp_path / "plain.ms")
    assert (
        by_row(found, "I", 336) == by_row(ingest(plain, tmp_path / "w.h5", "--data-exclude-antennas=ST003"), "I", 336)
    ).all()

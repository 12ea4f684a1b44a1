"""Predictions written into Measurement Sets."""

import multiprocessing
import os
import resource
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from casacore.tables import table

from facetflow.stages.core.formats.measurement_set import MeasurementSet, describe
from facetflow.stages.core.formats.measurement_set.cells import Cells
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.degrid_predict.column import ColumnWriter
from facetflow.stages.simulate.arrays import spiral_array, track
from facetflow.stages.simulate.writer import Chunk, Setup, write_ms
from support.ingested import ingest, noise
from support.measurement_sets import (
    CENTRE,
    CIRCULAR,
    LINEAR,
    fringe,
    get_column,
    make_ms,
    open_table,
    point_sources,
    put_column,
)

LM, FLUX = (0.01, -0.02), {"I": 2.0, "Q": 0.3, "U": -0.5, "V": 0.1}


def coordinates(ms, *flags):
    return ingest(ms, ms.with_suffix(".h5"), "--coordinates-only", *flags)


def predict(files, column, mode="write", overwrite=False, flux=FLUX):
    """A source at LM from CENTRE, wherever the files are centred."""
    with ColumnWriter([file.observation for file in files], column, mode, overwrite) as writer:
        for number, file in enumerate(files):
            l, m, _ = file.observation.centre.lmn(CENTRE.radec(LM))
            for block in file.blocks:
                unit = fringe(block.uvw[...], file.observation.windows[block.window].frequencies, l, m)
                writer.put(
                    number, block, {letter: (value * unit).astype(np.complex64) for letter, value in flux.items()}
                )


@pytest.mark.parametrize("correlations", [LINEAR, CIRCULAR, ("YY", "XX"), ("LL",), ("YX", "XX", "XY", "YY")])
@pytest.mark.parametrize("centre", ["auto", "[153deg, 48deg]"])
def test_a_column_holds_the_source_as_the_set_would_have_seen_it(tmp_path, correlations, centre):
    source, windows = point_sources([(*LM, *FLUX.values())], correlations), [[1.5e8, 1.2e8, 1.6e8, 1.3e8]]
    ms = make_ms(
        tmp_path / "a.ms", source, windows=windows, correlations=correlations, flag=True, autocorrelations=True
    )
    predict([coordinates(ms, f"--image-centre={centre}")], "MODEL_DATA")
    np.testing.assert_allclose(get_column(ms, "MODEL_DATA"), get_column(ms, "DATA"), atol=3e-6)
    assert describe(ms, DataOptions(column="MODEL_DATA"), centre_of=ms).observation.column == "MODEL_DATA"


def test_add_and_subtract_change_only_their_column(tmp_path):
    ms = make_ms(tmp_path / "a.ms", noise(0))
    files, data = [coordinates(ms)], get_column(ms, "DATA")
    predict(files, "my model", flux={"I": 1})
    unit = get_column(ms, "my model")
    assert not unit[..., 1:3].any()
    predict(files, "my model", "add", flux={"I": 2})
    np.testing.assert_allclose(get_column(ms, "my model"), 3 * unit, atol=1e-6)
    assert (get_column(ms, "DATA") == data).all()
    predict(files, "DATA", "subtract", overwrite=True, flux={"I": 1})
    np.testing.assert_allclose(get_column(ms, "DATA"), data - unit, atol=1e-6)
    assert not list(ms.glob("facetflow*"))


def test_windows_of_different_shapes_and_other_fields(tmp_path):
    array, ms = spiral_array(4, 500), tmp_path / "a.ms"
    rows, windows = track(array, CENTRE, 4.5e9 + np.arange(3.0), 1), [np.array([1e8]), np.array([2e8, 3e8])]
    chunks = [Chunk(rows, 1, window=window, field=field) for field in (0, 1) for window in (0, 1)]
    write_ms(ms, Setup(array, [CENTRE, Direction(2.6, 0.9)], windows), chunks)

    def amplitudes():
        with open_table(ms) as main:
            return [set(np.abs(main.getcol("M", 18 * k, 18)[..., 0]).round(5).ravel()) for k in range(4)]

    predict([coordinates(ms, "--data-field=1")], "M", flux={"I": 2})
    assert amplitudes() == [{0}, {0}, {2}, {2}]
    predict([coordinates(ms, "--data-field=0")], "M", flux={"I": 3})
    assert amplitudes() == [{3}, {3}, {2}, {2}]


def test_a_model_beside_dysco_data_is_not_compressed(real_ms, tmp_path):
    ms = shutil.copytree(real_ms("lofar_hba_dysco_a1775"), tmp_path / "a.ms")
    files = [coordinates(ms)]
    predict(files, "MODEL_DATA", flux={"I": 1})
    np.testing.assert_allclose(np.abs(get_column(ms, "MODEL_DATA")[..., 0]), 1, rtol=1e-6)
    with MeasurementSet(ms) as opened:
        assert opened.applied_beam("MODEL_DATA") == opened.applied_beam("DATA")
    with pytest.raises(InputError, match="Dysco"):
        predict(files, "DATA", overwrite=True)


@pytest.mark.parametrize(
    ("column", "mode", "message"),
    [
        ("DATA", "write", "--overwrite"),
        ("DATA", "subtract", "--overwrite"),
        ("UVW", "write", "no column for visibilities"),
        ("SIGMA_SPECTRUM", "write", "no column for visibilities"),
        ("MODEL_DATA", "add", "has no column MODEL_DATA"),
        ("MODEL_DATA", "replace", "expected one of write, add, subtract"),
    ],
)
def test_what_would_do_harm_is_refused(tmp_path, column, mode, message):
    ms = make_ms(tmp_path / "a.ms")
    before = (ms / "table.dat").read_bytes()
    with pytest.raises(InputError, match=message):
        predict([coordinates(ms)], column, mode)
    assert (ms / "table.dat").read_bytes() == before


def test_a_set_that_has_changed_since_ingest_is_refused(tmp_path):
    files = [coordinates(ms := make_ms(tmp_path / "a.ms"))]
    put_column(ms, "UVW", get_column(ms, "UVW")[::-1])
    with pytest.raises(InputError, match="has changed"):
        predict(files, "MODEL_DATA")


def killed(action, owner, method, calls):
    """Runs `action` in a process that kills itself after so many calls of a method."""

    def child():
        original, left = getattr(owner, method), [calls]

        def counted(*arguments):
            result = original(*arguments)
            left[0] -= 1
            if not left[0]:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        setattr(owner, method, counted)
        action()

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL


@pytest.fixture
def two_sets(tmp_path):
    sets = [make_ms(tmp_path / f"{k}.ms", noise(k), windows=[[1e8, 1.1e8], [2e8, 2.1e8]]) for k in range(2)]
    return sets, [coordinates(ms) for ms in sets]


@pytest.mark.parametrize("moment", ["first block", "second set", "last block", "between the sets' ends", "twice"])
def test_a_killed_subtraction_is_refused_as_data_and_is_applied_once_by_a_rerun(two_sets, moment):
    sets, files = two_sets
    predict(files, "MODEL_DATA")
    expected = [get_column(ms, "DATA") - get_column(ms, "MODEL_DATA") for ms in sets]
    kills = {
        "first block": [(Cells, "put", 1)],
        "second set": [(Cells, "put", 3)],
        "last block": [(Cells, "put", 4)],
        "between the sets' ends": [(table, "flush", 4)],
        "twice": [(Cells, "put", 4), (Cells, "put", 3)],
    }
    for kill in kills[moment]:
        killed(lambda: predict(files, "DATA", "subtract", overwrite=True), *kill)
        with pytest.raises(InputError, match="interrupted"):
            describe(sets[1])
    predict([coordinates(ms) for ms in sets], "DATA", "subtract", overwrite=True)
    for ms, wanted in zip(sets, expected):
        np.testing.assert_allclose(get_column(ms, "DATA"), wanted, atol=1e-6)
        assert describe(ms).rows


@pytest.mark.parametrize(("method", "calls"), [("addcols", 1), ("addcols", 2), ("putcol", 1), ("putcol", 3)])
def test_a_killed_write_harms_nothing_and_is_not_taken_for_a_finished_one(two_sets, method, calls):
    sets, files = two_sets
    data = [get_column(ms, "DATA") for ms in sets]
    killed(lambda: predict(files, "MODEL_DATA"), table, method, calls)
    for ms, before, file in zip(sets, data, files):
        assert (get_column(ms, "DATA") == before).all()
        with pytest.raises(InputError, match=r"interrupted|no column"):
            describe(ms, DataOptions(column="MODEL_DATA"))
        with pytest.raises(InputError, match=r"interrupted|no column"):
            predict([file], "MODEL_DATA", "add")
    predict(files, "MODEL_DATA", flux={"I": 1})
    for ms in sets:
        np.testing.assert_allclose(np.abs(get_column(ms, "MODEL_DATA")[..., 3]), 1, rtol=1e-6)


@pytest.mark.parametrize("limit", [20_000, 300_000])
@pytest.mark.parametrize("windows", [[[1e8, 2e8]], [[1e8], [2e8, 3e8]]])
@pytest.mark.parametrize(("column", "mode"), [("MODEL_DATA", "write"), ("DATA", "add")])
def test_running_out_of_room_leaves_the_sets_readable_and_a_rerun_right(tmp_path, limit, windows, column, mode):
    sets = [make_ms(tmp_path / f"{k}.ms", 0, windows=windows, dumps=dumps) for k, dumps in enumerate([2, 200])]
    files = [coordinates(ms) for ms in sets]

    def cramped():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        with pytest.raises((InputError, OSError)):
            predict(files, column, mode, overwrite=True)

    (process := multiprocessing.get_context("fork").Process(target=cramped)).start()
    process.join()
    assert process.exitcode == 0
    predict(files, column, mode, overwrite=True, flux={"I": 1})
    for ms in sets:
        found = ingest(ms, tmp_path / "v.h5", f"--data-column={column}")
        assert all(np.allclose(np.abs(block.values["I"][...]), 1) for block in found.blocks)
        assert not list(ms.glob("facetflow*"))


def test_a_disk_that_is_too_full_is_refused_beforehand(two_sets, monkeypatch):
    sets, files = two_sets
    column = 8 * get_column(sets[0], "DATA").size
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10**7 + 1.5 * column))
    with pytest.raises(InputError, match=r"1\.ms, which has 10 MB free"):
        predict(files, "MODEL_DATA")
    assert describe(sets[0]).columns == ("DATA",)


def test_a_second_prediction_is_refused_while_the_first_runs(two_sets):
    _, files = two_sets
    context = multiprocessing.get_context("fork")
    started, finish = context.Event(), context.Event()

    def first():
        with ColumnWriter([file.observation for file in files], "MODEL_DATA", "write"):
            started.set()
            finish.wait(60)

    (process := context.Process(target=first)).start()
    try:
        assert started.wait(60)
        with pytest.raises(InputError, match="no other program has it open"):
            predict(files, "MODEL_DATA")
        assert describe(files[0].observation.path).rows  # readers do not wait
    finally:
        finish.set()
        process.join()

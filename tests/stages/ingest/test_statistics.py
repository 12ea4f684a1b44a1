"""Values that are legal but cannot be meant are told with their share and place, and the key named removes them."""

import re

import numpy as np
import pytest
from casacore import tables

from facetflow.stages.core.formats.measurement_set.fingerprint import unchanged
from facetflow.stages.core.runtime import log
from support.ingested import by_row, dirty_from_files, ingest, noise, weigh
from support.measurement_sets import C, get_column, make_ms, open_table, point_sources, put_column

SOURCE = (0.004, -0.003)
ROWS = 45 * 12


def observed(path, **changes):
    """1 Jy, with noise of 0.1 Jy."""
    source, scatter = point_sources([(*SOURCE, 1)]), noise(1)
    return make_ms(path, lambda *at: source(*at) + 0.1 * scatter(*at), antennas=10, **changes)


def edit(ms, column, index, factor):
    values = get_column(ms, column)
    values[index] *= factor
    put_column(ms, column, values)


def rows_of(ms, *antennas):
    pairs = np.stack([get_column(ms, "ANTENNA1"), get_column(ms, "ANTENNA2")])
    return np.all([(pairs == antenna).any(0) for antenna in antennas], 0)


def statistic(words):
    (found,) = [entry for entry in log.record.facts["statistics"] if words in entry["what"]]
    return found


def flux_after_advice(ms, warning):
    key, value = re.search(r"set (data\.\w+) to ([^\s,]+?)(?:,|\.?$|\s)", warning).groups()
    file = ingest(ms, ms.with_suffix(".h5"), f"--{re.sub('[._]', '-', key)}={value}")
    assert log.record.warnings == []
    return dirty_from_files([file], [SOURCE])[0]


DAMAGE = {
    "unfilled end": ("DATA", lambda ms: np.s_[ROWS // 2 :], 0, "exactly zero", 1 / 2, r"^\d{4}-.* to .* UTC$"),
    "dead hand": ("DATA", lambda ms: np.s_[rows_of(ms, 3), :, 3], 0, "exactly zero", 1 / 5, "^antenna ST003$"),
    "zero channels": ("DATA", lambda ms: np.s_[:, 1:3], 0, "exactly zero", 1 / 3, "^channels 1-2 of window 0$"),
    "one spike": ("DATA", lambda ms: np.s_[46, 4], 3000, "outliers", 1 / 6 / ROWS, "ST000-ST002; channel 4 .* UTC"),
    "interference": ("DATA", lambda ms: np.s_[:, 5], 500, "outliers", 1 / 6, "^channel 5 of window 0$"),
    "bad baseline": ("DATA", lambda ms: rows_of(ms, 2, 7), 1000, "outliers", 1 / 45, "^baseline ST002-ST007$"),
    "bad antenna": ("DATA", lambda ms: rows_of(ms, 6), 1000, "outliers", 1 / 5, "^antenna ST006$"),
    "bad core antenna": ("DATA", lambda ms: rows_of(ms, 0), 1000, "outliers", 1 / 5, "^antenna ST000$"),
    "one weight": ("WEIGHT_SPECTRUM", lambda ms: np.s_[46, 4], 1e7, "outlying weights", 1 / 6 / ROWS, "ST000-ST002"),
    "heavy antenna": ("WEIGHT_SPECTRUM", lambda ms: rows_of(ms, 6), 1e6, "outlying weights", 1 / 5, "^antenna ST006$"),
    "no uvw": ("UVW", lambda ms: rows_of(ms, 1), 0, "UVW of zero", 1 / 5, "^antenna ST001$"),
}


@pytest.mark.parametrize(("column", "where", "factor", "what", "share", "place"), DAMAGE.values(), ids=DAMAGE)
def test_damage_is_placed_and_the_advice_mends_it(tmp_path, column, where, factor, what, share, place):
    ms = observed(tmp_path / "a.ms")
    edit(ms, column, where(ms), factor)
    ingest(ms, tmp_path / "a.h5")
    (warning,), found = log.record.warnings, statistic(what)
    assert found["share"] == pytest.approx(share)
    assert re.search(place, found["where"])
    assert all(part in warning for part in ("a.ms", "DATA", found["where"], found["advice"]))
    assert flux_after_advice(ms, warning) == pytest.approx(1, abs=0.01)  # 5 sigma with half the samples


def resolved(rows, frequencies):
    """1000 Jy that only the shortest baselines see, over noise."""
    distance = np.outer(np.hypot(*rows.uvw[:, :2].T), frequencies / C)
    return 1000 * np.exp(-((distance / np.quantile(distance, 0.08)) ** 2))[..., None] * [1, 0, 0, 1] + noise(2)(
        rows, frequencies
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"visibilities": noise(0)},
        {"visibilities": point_sources([(0.01, 0, 1), (0, 0.02, 1)])},  # beats down to nothing
        {"visibilities": resolved, "span": 20000},
        {"visibilities": noise(0), "dumps": 1, "windows": [[1.4e9]]},
        {"visibilities": noise(0), "flag": lambda *at: noise(5, 1)(*at).real > -1.5},
        # An edge channel whose noise the bandpass has raised, and whose weight says so.
        {
            "visibilities": lambda *at: noise(0)(*at) * np.c_[[300, 1, 1, 1, 1, 1]],
            "weight": np.c_[[1e-5, 1, 1, 1, 1, 1]],
        },
    ],
)
def test_sound_data_get_no_warning(tmp_path, changes):
    ingest(make_ms(tmp_path / "a.ms", antennas=14, **changes), tmp_path / "a.h5")
    assert log.record.warnings == []


@pytest.mark.parametrize(
    "name", ["alma_hd142527_b9", "gmrt_1543+480", "lofar_hba_bda", "lofar_hba_dysco_a1775", "lofar_hba_raw", "vlba_m87"]
)
def test_real_sets_get_no_warning_and_their_true_flagged_share(real_ms, tmp_path, name):
    ingest(real_ms(name), tmp_path / "a.h5")
    flags = []
    with open_table(real_ms(name)) as main:
        for window in np.unique(main.getcol("DATA_DESC_ID")):
            with main.query(f"ANTENNA1 != ANTENNA2 && DATA_DESC_ID == {window}") as rows:
                flags.append((rows.getcol("FLAG")[..., [0, -1]].any(-1) | rows.getcol("FLAG_ROW")[:, None]).ravel())
    assert log.record.facts["flagged_share"] == pytest.approx(np.concatenate(flags).mean())
    assert log.record.warnings == []


def test_a_window_on_another_scale_is_named(tmp_path):
    windows = [np.linspace(140e6, 144e6, 3), np.linspace(150e6, 154e6, 3)]
    ms = observed(tmp_path / "a.ms", windows=windows)
    edit(ms, "DATA", get_column(ms, "DATA_DESC_ID") == 1, 1e4)
    ingest(ms, tmp_path / "a.h5")
    assert re.match(r"50% .*\(window 1\).*data.windows", *log.record.warnings)


def test_empty_parts_are_for_the_report_alone(tmp_path):
    ms = observed(tmp_path / "a.ms", flag=lambda rows, _: (rows.antenna2 == 9)[:, None, None] | (np.c_[:6] == 0))
    ingest(ms, tmp_path / "a.h5")
    assert (statistic("antennas")["where"], statistic("antennas")["share"]) == ("ST009", 0.1)
    assert statistic("channels")["where"] == "channel 0 of window 0"
    assert log.record.facts["flagged_share"] == pytest.approx(1 - 4 / 5 * 5 / 6)
    assert log.record.warnings == []


@pytest.mark.parametrize("shape", [[6, 4], []], ids=["zeros", "undefined"])
def test_an_unfilled_corrected_column_gives_way_to_data_until_it_is_filled(tmp_path, shape):
    ms = observed(tmp_path / "a.ms")
    with open_table(ms, write=True) as main:
        main.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, 2, shape, valuetype="complex"))
        if shape:
            main.putcol("CORRECTED_DATA", np.zeros((ROWS, 6, 4), "c8"))
    file = ingest(ms, tmp_path / "a.h5", "--fingerprint", tmp_path / "a.json")
    np.testing.assert_allclose(by_row(file, "I", ROWS), get_column(ms, "DATA")[..., ::3].mean(-1), atol=1e-6)
    assert re.match("CORRECTED_DATA .* empty", *log.record.warnings)
    assert unchanged(tmp_path / "a.json")
    put_column(ms, "CORRECTED_DATA", get_column(ms, "DATA"))
    assert not unchanged(tmp_path / "a.json")


def test_a_named_column_of_zeros_is_told(tmp_path):
    ingest(make_ms(tmp_path / "a.ms", 0), tmp_path / "a.h5", "--data-column=DATA")
    assert re.match("100% .* DATA .* zero", *log.record.warnings)


def test_a_set_whose_weights_drown_another_is_named(tmp_path):
    for name, weight in ("a", 1), ("b", 1e9):
        ingest(observed(tmp_path / f"{name}.ms", weight=weight), tmp_path / f"{name}.h5")
    weigh([tmp_path / "a.h5", tmp_path / "b.h5"], tmp_path / "w.h5", "--image-size=64", "--image-cell=20arcsec")
    assert re.match(r"50% .*b\.ms \(.*a\.ms\)", *log.record.warnings)

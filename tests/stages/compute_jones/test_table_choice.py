"""`tables: auto` on files as LoSoTo and DP3 leave them: each effect is applied once, and no table is passed over."""

import h5py
import numpy as np
import pytest

from facetflow.stages.core.formats.solutions.h5parm import read_h5parm
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from support.jones import START, C, write_h5parm
from support.measurement_sets import CENTRE, get_column, make_ms
from support.stage_chain import predict_column

CHANNELS = np.linspace(120e6, 170e6, 12)
BY_TIME = {"time": START + np.arange(3.0), "ant": [f"ST{number:03d}" for number in range(8)]}
BY_CHANNEL = BY_TIME | {"freq": CHANNELS}
RNG = np.random.default_rng(1)
TEC, CLOCK, RM = (RNG.normal(0, sigma, (3, 8)) for sigma in (0.05, 1e-8, 0.1))
NOISE = RNG.normal(0, 0.1, (3, 8, 12))
TEC_PHASE, CLOCK_PHASE = -8.44797245e9 * TEC[..., None] / CHANNELS, 2 * np.pi * CLOCK[..., None] * CHANNELS
TABLES = {
    "phase000": ("phase", BY_CHANNEL, np.angle(np.exp(1j * (TEC_PHASE + CLOCK_PHASE + NOISE)))),
    "phase001": ("phase", BY_CHANNEL, NOISE),
    "offset000": ("phase", BY_TIME, NOISE[..., 0]),
    "amplitude000": ("amplitude", BY_CHANNEL, 1 + NOISE),
    "smooth000": ("amplitude", BY_CHANNEL, 1 + NOISE / 2),
    "tec000": ("tec", BY_TIME, TEC - TEC[:, :1]),  # referred to another antenna than the phases are
    "clock000": ("clock", BY_TIME, CLOCK),
    "rotation000": ("rotation", BY_CHANNEL, RM[..., None] * (C / CHANNELS) ** 2),
    "rm000": ("rotationmeasure", BY_TIME, RM),
    "error000": ("error", BY_TIME, TEC),
    "screen000": ("phasescreen", BY_TIME, TEC),
    "novel000": ("doppler", BY_TIME, TEC),
}
CLOCKTEC = "CREATE (by CLOCKTECFIT operation)"


@pytest.fixture(autouse=True)
def _no_earlier_warnings():
    log.record.warnings.clear()


def write(folder, histories):
    path = write_h5parm(folder / "gains.h5", {name: TABLES[name] for name in histories})
    with h5py.File(path, "a") as file:
        for name, history in histories.items():
            if history:
                file[f"sol000/{name}/val"].attrs["HISTORY000"] = np.bytes_(f"2024-01-01 10:00:00: {history}")
    return path


@pytest.mark.parametrize(
    ("histories", "used", "named"),
    [
        ({"phase000": "", "tec000": "Created by TEC operation from phase000."}, "phase000", "tec000"),
        ({"phase000": "", "tec000": CLOCKTEC, "clock000": CLOCKTEC, "offset000": CLOCKTEC}, "phase000", "offset000"),
        ({"rotation000": "", "rm000": "Created by FARADAY operation from rotation000."}, "rotation000", "rm000"),
        ({"phase000": "", "phase001": "Created by POLALIGN operation from phase000."}, "phase000", "phase001"),
        ({"amplitude000": "", "smooth000": "DUPLICATE from table amplitude000"}, "amplitude000", "smooth000"),
        (
            {"amplitude000": "", "smooth000": "CREATE by INTERPOLATE operation from amplitude000."},
            "amplitude000",
            "smo",
        ),
        # What was taken out of the phases, and what was made from a table that is gone, is needed.
        ({"phase001": "RESIDUALS by subtracting tables tec000", "tec000": CLOCKTEC}, "phase001 tec000", None),
        ({"tec000": CLOCKTEC, "clock000": CLOCKTEC, "offset000": CLOCKTEC}, "clock000 offset000 tec000", None),
        # With no history the values tell.
        ({"phase000": "", "tec000": "", "clock000": ""}, "phase000", "clock000, tec000 left out"),
        ({"rotation000": "", "rm000": ""}, "rotation000", "rm000 left out"),
        ({"phase001": "", "tec000": ""}, "phase001 tec000", "phase001 and tec000 are all used"),
        ({"offset000": "", "tec000": ""}, "offset000 tec000", None),
        # Only kinds that are known to be no gains are left out in silence.
        ({"phase000": "", "error000": "", "screen000": ""}, "phase000", None),
        ({"amplitude000": "", "screen000": ""}, "amplitude000", "screen000"),
        ({"phase000": "", "novel000": ""}, "phase000", "'doppler'"),
    ],
)
def test_each_effect_is_used_once(tmp_path, histories, used, named):
    assert [table.short_name for table in read_h5parm(write(tmp_path, histories))] == used.split()
    assert named in " ".join(log.record.warnings) if named else log.record.warnings == []


def test_listed_tables_are_used_as_they_are(tmp_path):
    path = write(tmp_path, {"phase000": "", "tec000": CLOCKTEC, "novel000": ""})
    assert [table.kind for table in read_h5parm(path, None, ["tec000", "phase000"])] == ["tec", "phase"]
    assert log.record.warnings == []


def test_weights_on_other_axes_and_stokes_labels_are_refused(tmp_path):
    path = write_h5parm(tmp_path / "a.h5", {"p": ("phase", BY_TIME | {"pol": ["I", "V"]}, NOISE[..., :2])})
    with pytest.raises(InputError, match="I, V, make no Jones matrix"):
        read_h5parm(path)
    with h5py.File(path := write(tmp_path, {"phase000": ""}), "a") as file:
        file["sol000/phase000/weight"].attrs["AXES"] = np.bytes_("ant,time,freq")
    with pytest.raises(InputError, match="different AXES"):
        read_h5parm(path)


def test_a_phase_and_the_tec_fitted_to_it_predict_that_phase(tmp_path):
    ms, antennas = make_ms(tmp_path / "obs.ms", windows=[CHANNELS], dumps=2), {"ant": BY_TIME["ant"]}
    tables = {"phase": ("phase", antennas | {"freq": CHANNELS}, TEC_PHASE[0]), "tec": ("tec", antennas, TEC[0])}
    (sky := tmp_path / "sky.txt").write_text(f"Format = Name, Ra, Dec, I\na, {CENTRE.ra}rad, {CENTRE.dec}rad, 1\n")
    predicted, _ = predict_column(ms, sky, solutions=write_h5parm(tmp_path / "gains.h5", tables))
    phases = TEC_PHASE[0, get_column(ms, "ANTENNA1")] - TEC_PHASE[0, get_column(ms, "ANTENNA2")]
    np.testing.assert_allclose(predicted[..., 0], np.exp(1j * phases), atol=1e-3)

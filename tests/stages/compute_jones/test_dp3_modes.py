"""Every mode of DP3's solvers: a prediction through DP3's own H5parm, with default settings, against DP3's model."""

import numpy as np
import pytest
from casacore.tables import makearrcoldesc

from support.dp3 import dp3, needs_dp3
from support.jones import C, turned
from support.measurement_sets import (
    CENTRE,
    CIRCULAR,
    LINEAR,
    get_column,
    make_ms,
    open_table,
    point_sources,
    put_column,
)
from support.stage_chain import predict_column

pytestmark = needs_dp3

CHANNELS = np.linspace(120e6, 170e6, 8)
ANTENNAS = 7
SOURCES = [(0.004, 0.002, 2.0, 0.5, -0.3, 0.2), (-0.003, 0.005, 1.0, -0.2, 0.3, 0.0)]
AGREEMENT = 1e-3


def draw_factors(seed=1):
    """Jones matrices (antenna, chan, 2, 2) of each form that a solver fits."""
    rng = np.random.default_rng(seed)

    def normal(sigma, *shape):
        return rng.normal(0, sigma, (ANTENNAS, 1, *shape))

    def scalar(values):
        return values[..., None, None] * np.eye(2)

    return {
        "amplitude": scalar(1 + normal(0.1)),
        "phase": scalar(np.exp(1j * normal(0.3))),
        "amplitudes": (1 + normal(0.1, 2, 1)) * np.eye(2),
        "phases": np.exp(1j * normal(0.3, 2, 1)) * np.eye(2),
        "tec": scalar(np.exp(-8.44797245e9j * normal(0.005) / CHANNELS)),
        "delay": scalar(np.exp(2j * np.pi * normal(4e-10) * CHANNELS)),
        "rotation": turned(normal(0.2)),
        "faraday": turned(normal(0.05) * (C / CHANNELS) ** 2),
        "leakage": np.eye(2) + (normal(0.1, 2, 2) + 1j * normal(0.1, 2, 2)) * (1 - np.eye(2)),
        "real_leakage": np.eye(2) + np.abs(normal(0.1, 2, 2)) * (1 - np.eye(2)),
    }


def observe(folder, factors, correlations=LINEAR):
    """A set whose DATA are the sky through the product of the named factors. Returns it, and the sky's visibilities."""
    layout = {"windows": [CHANNELS], "antennas": ANTENNAS, "dumps": 4, "correlations": correlations}
    ms = make_ms(folder / "obs.ms", point_sources(SOURCES, correlations), **layout)
    jones, drawn = np.eye(2), draw_factors()
    for name in factors.split():
        jones = jones @ drawn[name]
    sky = get_column(ms, "DATA")
    first, second = (jones[get_column(ms, column)] for column in ("ANTENNA1", "ANTENNA2"))
    seen = first @ sky.reshape(len(sky), -1, 2, 2) @ second.conj().swapaxes(-1, -2)
    put_column(ms, "DATA", seen.reshape(sky.shape))
    lines = ["Format = Name, Type, Patch, Ra, Dec, I, Q, U, V", f", , all, {CENTRE.ra}rad, {CENTRE.dec}rad"]
    for number, (l, m, *flux) in enumerate(SOURCES):
        ra, dec = CENTRE.radec([l, m])
        lines.append(f"s{number}, POINT, all, {ra}rad, {dec}rad, {', '.join(map(str, flux))}")
    (folder / "sky.txt").write_text("\n".join(lines) + "\n")
    return ms, sky


def solve(ms, step, settings):
    """The column that the step writes."""
    common = "sourcedb=sky.txt solint=2 nchan=1 maxiter=300 tolerance=1e-7"
    words = [f"solve.{word}" for word in f"type={step} {common} {settings}".split()]
    dp3(ms, "steps=[solve]", "msout.datacolumn=SOLVED", *words)
    return get_column(ms, "SOLVED")


def error(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


SIMPLE_MODES = {
    "scalar": "amplitude phase",
    "scalarphase": "phase",
    "scalaramplitude": "amplitude",
    "diagonal": "amplitudes phases",
    "diagonalphase": "phases",
    "diagonalamplitude": "amplitudes",
}
DDECAL_MODES = SIMPLE_MODES | {
    "fulljones": "amplitudes phases leakage",
    "leakage": "leakage",
    "leakageamplitude": "real_leakage",
    "tec": "tec",
    "tecandphase": "tec phase",
    "tec+delay": "tec delay",
    "tec+phase+delay": "tec phase delay",
    "rotation": "rotation",
    "faradayrotation": "faraday",
    **{f"rotation+diagonal rotationdiagonalmode={mode}": f"{own} rotation" for mode, own in SIMPLE_MODES.items()},
    **{f"faradayrotation faradaydiagonalmode={mode}": f"faraday {own}" for mode, own in SIMPLE_MODES.items()},
}
# ddecal's tecscreen is not in DP3's wheel, and gaincal has no mode scalar.
GAINCAL_MODES = {
    mode: DDECAL_MODES[mode]
    for mode in ("scalarphase", "diagonal", "diagonalphase", "diagonalamplitude", "fulljones", "tec")
}


@pytest.mark.parametrize("mode", DDECAL_MODES)
def test_a_prediction_is_what_ddecal_subtracts(tmp_path, mode):
    ms, sky = observe(tmp_path, DDECAL_MODES[mode])
    subtracted = get_column(ms, "DATA") - solve(ms, "ddecal", f"mode={mode} subtract=true h5parm=gains.h5")
    assert error(sky, subtracted) > 30 * AGREEMENT  # the solutions matter

    predicted, warnings = predict_column(ms, tmp_path / "sky.txt", solutions=tmp_path / "gains.h5")

    assert error(predicted, subtracted) < AGREEMENT
    assert warnings == []


@pytest.mark.parametrize("mode", GAINCAL_MODES)
def test_a_prediction_is_what_gaincal_fitted(tmp_path, mode):
    """gaincal subtracts nothing, but corrects with its solutions. If that gives the sky, its model is the data."""
    ms, sky = observe(tmp_path, GAINCAL_MODES[mode])
    data = get_column(ms, "DATA")
    corrected = solve(ms, "gaincal", f"caltype={mode} applysolution=true parmdb=gains.h5")

    predicted, warnings = predict_column(ms, tmp_path / "sky.txt", solutions=tmp_path / "gains.h5")

    # The correction is linear and near unitary, so what the solver leaves unfitted has this size in the data too.
    assert error(predicted, data) < AGREEMENT + 1.5 * error(corrected, sky) < 5 * AGREEMENT
    assert warnings == []


@pytest.mark.parametrize(("mode", "words"), [("scalaramplitude", "every amplitude is zero"), ("tecandphase", "lost")])
def test_the_files_that_gaincal_writes_without_its_solutions_are_refused(tmp_path, capsys, mode, words):
    ms, _ = observe(tmp_path, DDECAL_MODES[mode])
    solve(ms, "gaincal", f"caltype={mode} parmdb=gains.h5")
    with pytest.raises(AssertionError):
        predict_column(ms, tmp_path / "sky.txt", solutions=tmp_path / "gains.h5")
    message = capsys.readouterr().err
    assert words in message
    assert f"gaincal writes that in its mode {mode}" in message


@pytest.mark.parametrize("mode", ["diagonal", "rotation"])
def test_dp3_treats_circular_feeds_as_linear_ones_and_labels_them_so(tmp_path, mode):
    ms, sky = observe(tmp_path, DDECAL_MODES[mode], CIRCULAR)
    with open_table(ms, write=True) as table:
        table.addcols(makearrcoldesc("SKY", 0j, shape=sky.shape[1:], valuetype="complex"))
        table.putcol("SKY", sky)
    settings = f"mode={mode} subtract=true h5parm=gains.h5 sourcedb= modeldatacolumns=[SKY]"
    subtracted = get_column(ms, "DATA") - solve(ms, "ddecal", settings)
    predicted, warnings = predict_column(ms, tmp_path / "sky.txt", solutions=tmp_path / "gains.h5")
    assert error(predicted, subtracted) < AGREEMENT < error(sky, subtracted) / 30
    assert warnings == []

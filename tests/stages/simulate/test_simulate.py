"""Simulated sets against sums made here from their own files, and against casacore and DP3."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from scipy.interpolate import RegularGridInterpolator

from facetflow.stages.simulate import observe
from facetflow.stages.simulate.cli import main
from facetflow.stages.simulate.observe import simulate
from facetflow.stages.simulate.presets import PRESETS
from facetflow.workflow.settings.config import load_config
from support.dp3 import dp3, needs_dp3
from support.ingested import refusal
from support.measurement_sets import C, fringe, get_column, open_table

TINY = PRESETS["tiny"]


def sum_from_files(folder, uvw=None, offset_hz=0):
    """Stokes I from truth.json, gains.h5 and the beam cube."""
    truth, ms = json.loads((folder / "truth.json").read_text()), folder / "obs.ms"
    time, first, second = (get_column(ms, name) for name in ("TIME", "ANTENNA1", "ANTENNA2"))
    uvw = get_column(ms, "UVW") if uvw is None else uvw
    frequencies, total = get_column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0], 0
    for lm, flux, alpha, direction in zip(*(truth[key] for key in ("lm", "flux", "alpha", "direction"))):
        term = flux * (frequencies / truth["reference_hz"]) ** alpha * fringe(uvw, frequencies + offset_hz, *lm)
        if (folder / "gains.h5").exists():
            with h5py.File(folder / "gains.h5") as file:
                amplitude, phase = file["sol000/amplitude000"], file["sol000/phase000"]
                gains = amplitude["val"][..., direction, 0] * np.exp(1j * phase["val"][..., direction, 1])
                slot = np.abs(time[:, None] - phase["time"]).argmin(1)[:, None]
                cell = np.abs(frequencies[:, None] - phase["freq"]).argmin(1)
            term = term * gains[slot, cell, first[:, None]] * gains[slot, cell, second[:, None]].conj()
        if (folder / "beam_xx_re.fits").exists():
            term = term * voltage(folder, np.hypot(*lm)) ** 2
        total = total + term
    return total


def voltage(folder, radius):
    cube, header = fits.getdata(folder / "beam_xx_re.fits", header=True)
    axis = np.radians((np.arange(cube.shape[2]) + 1 - header["CRPIX1"]) * header["CDELT1"])
    return RegularGridInterpolator([axis], cube[:, header["CRPIX2"] - 1].T.astype(float), "cubic")([radius])[0]


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("channels", [1, 8, 21])
def test_the_data_are_the_true_sky_through_the_gains(tmp_path, channels):
    simulate(replace(TINY, channels=channels, dumps_per_scan=7), tmp_path)
    data = get_column(tmp_path / "obs.ms", "DATA")
    assert relative_error(data, sum_from_files(tmp_path)[..., None] * [1, 0, 0, 1]) < 1e-7


def test_the_papers_simulation_has_its_sky_gains_and_beam(tmp_path):
    simulate(replace(PRESETS["lba-reduced"], antennas=8, dumps_per_scan=40), tmp_path)
    assert relative_error(get_column(tmp_path / "obs.ms", "DATA")[..., 0], sum_from_files(tmp_path)) < 1e-4
    assert voltage(tmp_path, np.radians(5.77 / 2))[3] ** 2 == pytest.approx(0.5, abs=1e-4)  # at 60 MHz
    flux = json.loads((tmp_path / "truth.json").read_text())["flux"]
    assert flux[0] == 1e4
    assert 0 < min(flux) < max(flux[1:]) <= 1000
    with h5py.File(tmp_path / "gains.h5") as file:
        amplitude, phase = (file[f"sol000/{name}000/val"][...] for name in ("amplitude", "phase"))
    assert (np.abs(amplitude - 1).max(), np.abs(phase).max()) == pytest.approx((0.1, 0.1 * np.pi), rel=1e-3)
    assert abs(np.corrcoef(phase[:, 0].ravel(), phase[:, 1].ravel())[0, 1]) < 0.3


def test_smearing_is_the_mean_over_the_dump_and_the_channel(tmp_path):
    preset = replace(TINY, directions=0, scans=1, dumps_per_scan=3, channels=16, dump_s=240, span_h=0)
    simulate(replace(preset, smearing=True), tmp_path / "smeared")
    simulate(replace(preset, dumps_per_scan=27, dump_s=240 / 9), tmp_path / "fine")
    uvw = get_column(tmp_path / "fine" / "obs.ms", "UVW").reshape(3, 9, -1, 3)
    offsets = 40e6 / 15 * (np.arange(9) - 4) / 9
    parts = [
        sum_from_files(tmp_path / "smeared", uvw[:, k].reshape(-1, 3), offset) for k in range(9) for offset in offsets
    ]
    found, mean = get_column(tmp_path / "smeared" / "obs.ms", "DATA")[..., 0], np.mean(parts, axis=0)
    assert relative_error(found, mean) < 0.1 * relative_error(parts[40], mean)


def test_uvw_agrees_with_casacore(tmp_path):
    simulate(replace(TINY, antennas=4), tmp_path)
    with (
        open_table(tmp_path / "obs.ms") as ms,
        tables.taql("select mscal.uvwj2000() as UVW from $1", tables=[ms]) as own,
    ):
        assert relative_error(ms.getcol("UVW"), own.getcol("UVW")) < 5e-4  # nutation and aberration are left out


@needs_dp3
@pytest.mark.parametrize("preset", [TINY, replace(PRESETS["diffuse"], antennas=6, sources=8, scans=3, noise_jy=0)])
def test_dp3_predicts_the_same_from_the_sky_and_the_solutions(tmp_path, preset):
    simulate(preset, tmp_path)
    words = ["msout.datacolumn=DP3", "steps=[predict]", "predict.sourcedb=sky.txt"]
    if preset.directions:
        patches = ",".join(f"[Patch_{k}]" for k in set(json.loads((tmp_path / "truth.json").read_text())["direction"]))
        words += ["predict.type=h5parmpredict", f"predict.directions=[{patches}]", "predict.applycal.parmdb=gains.h5"]
        words += ["predict.applycal.steps=[amplitude,phase]", "predict.applycal.correction=phase000"]
        words += [f"predict.applycal.{name}.correction={name}000" for name in ("amplitude", "phase")]
    dp3(tmp_path / "obs.ms", *words)
    found, expected = (get_column(tmp_path / "obs.ms", name) for name in ("DATA", "DP3"))
    assert relative_error(found, expected) < 1e-5


def test_noise_has_its_stated_size_and_follows_the_seed_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(observe, "_CHUNK_SAMPLES", 400)
    data = []
    for seed, threads in (1, 1), (1, 2), (2, 1):
        assert main(["--output", tmp_path, "--preset=tiny", "--noise=0.3", "--seed", seed, "--threads", threads]) == 0
        data.append(get_column(tmp_path / "obs.ms", "DATA"))
    assert (data[0] == data[1]).all()
    assert not (data[0] == data[2]).any()
    noise = data[2] - sum_from_files(tmp_path)[..., None] * [1, 0, 0, 1]
    assert (noise.real.std(), noise.imag.std()) == pytest.approx((0.3, 0.3), rel=0.02)


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_gives_a_valid_config_whose_cell_resolves_the_data(tmp_path, name):
    preset = PRESETS[name]
    few = replace(preset, scans=9, dumps_per_scan=1, channels=2)
    options = load_config(simulate(few, tmp_path / "a $HOME é"))
    shutil.move(tmp_path / "a $HOME é", tmp_path / "plain")
    assert options.image.size == (preset.size, preset.size)
    assert (bool(options.solutions), options.beam.model == "fits") == (preset.directions > 0, preset.beam_deg > 0)
    longest = (
        np.abs(get_column(tmp_path / "plain" / "obs.ms", "UVW")[:, :2]).max() * preset.frequency_range_mhz[1] * 1e6 / C
    )
    assert 0.15 < longest * options.image.cell < 0.5


def test_flags_change_the_shape(tmp_path):
    assert (
        main(["--output", tmp_path, "--preset=tiny", "--scale=2", "--antennas=5", "--channels=3", "--directions=0"])
        == 0
    )
    assert get_column(tmp_path / "obs.ms", "DATA").shape == (2 * 32 * 10, 3, 4)
    assert not (tmp_path / "gains.h5").exists()


def test_bad_flags_and_other_peoples_files_are_refused(tmp_path, capsys):
    assert "expected one of tiny" in refusal(capsys, main, "--output", tmp_path, "--preset=huge")
    assert "--antennas" in refusal(capsys, main, "--output", tmp_path, "--antennas=1")
    (tmp_path / "obs.ms").mkdir()
    assert "not from an earlier simulation" in refusal(capsys, main, "--output", tmp_path, "--preset=tiny")
    assert [path.name for path in tmp_path.iterdir()] == ["obs.ms"]

"""Runs end by themselves, say why, and keep their best model."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from support.telescope import CHANNELS, Source, Telescope, measure, power_law

POINTS = [Source(20, 20, power_law(5, -1)), Source(70, 40, power_law(0.1, -0.7))]
ALGORITHMS = ["hmp", "ssd", "hogbom"]


def assert_ended_at_its_best(telescope, verdict, model):
    assert not verdict.go_on and "max_cycles" not in verdict.reason
    kept = [
        entry
        for before, entry in zip([None, *verdict.history], verdict.history)
        if getattr(before, "action", "") != "tried"
    ]
    assert verdict.best.rms <= min(entry.rms for entry in kept)
    assert np.sqrt(np.mean(telescope.residual(model).mean(0) ** 2)) == pytest.approx(verdict.best.rms, rel=1e-3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_defaults_stop_near_the_noise(tmp_path, algorithm):
    verdict, _ = Telescope(tmp_path, POINTS, noise=1e-3, reach=30).clean(algorithm=algorithm)

    assert verdict.minor_cycles_done <= 6
    assert verdict.best.rms == pytest.approx(1e-3, rel=0.15)
    assert verdict.threshold == pytest.approx(3e-3, rel=0.2)


def test_noise_alone_leaves_the_model_empty(tmp_path):
    verdict, model = Telescope(tmp_path, [], noise=1e-3).clean()

    assert len(model.x) == 0 and verdict.best_cycle == 0
    assert "noise is reached" in verdict.reason


def test_an_image_of_zeros_stops_at_once(tmp_path):
    verdict, model = Telescope(tmp_path, []).clean()

    assert verdict.cycle == 0 and len(model.x) == 0


def test_sidelobes_that_pass_for_noise_do_not_end_the_run(tmp_path):
    places = np.random.default_rng(1).integers(5, 85, (8, 2))
    telescope = Telescope(tmp_path, [Source(x, y, power_law(1, 0)) for x, y in places], fill=0.03)

    verdict, _ = telescope.clean(mask_threshold=20, threshold="1mJy")

    assert verdict.history[0].action == "tried"
    assert verdict.best.rms < 0.01 * verdict.history[0].rms


@pytest.mark.parametrize("settings", [{}, {"threshold": "1mJy"}, {"algorithm": "ssd"}], ids=str)
def test_a_bright_source_with_gain_errors(tmp_path, settings):
    bright = Source(50, 45, power_law(200, -0.8))
    telescope = Telescope(tmp_path, [bright, *POINTS], noise=1e-3, gain_error=0.1)

    verdict, model = telescope.clean(**settings)

    assert_ended_at_its_best(telescope, verdict, model)
    np.testing.assert_allclose(measure(model, bright), bright.spectra, rtol=0.02)
    assert len(model.sources) <= 3  # nothing is invented
    assert "calibration errors" in verdict.reason


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_three_sources_coupled_at_two_thirds(tmp_path, algorithm):
    """Solved apart and subtracted together, these diverge by a factor of 1.3 a cycle."""
    sources = [Source(x, y, power_law(1, 0)) for x, y in [(35, 30), (65, 30), (50, 56)]]
    comb = [(source.x, source.y) for source in sources]
    telescope = Telescope(tmp_path, sources, noise=1e-4, fill=1, comb=comb)
    assert telescope.residual().mean(0)[0, 30, 35] == pytest.approx(1 + 2 * 60 / 93, abs=0.1)

    verdict, model = telescope.clean(algorithm=algorithm)

    assert_ended_at_its_best(telescope, verdict, model)
    for source in sources:
        np.testing.assert_allclose(measure(model, source), 1, atol=0.02)


def test_a_step_that_overshoots_is_damped(tmp_path):
    verdict, model = Telescope(tmp_path, POINTS, noise=1e-3, stamp_factor=0.3).clean()

    assert [entry.action for entry in verdict.history[:3]] == ["cleaned", "damped", "cleaned"]
    assert measure(model, POINTS[0]) == pytest.approx(POINTS[0].spectra, rel=0.01)


def test_a_run_that_ends_on_a_bad_step_keeps_the_model_before_it(tmp_path):
    verdict, model = Telescope(tmp_path, POINTS, stamp_factor=0.3).clean(1)

    assert verdict.best_cycle == 0 and len(model.x) == 0
    assert "diverged" in verdict.reason and log.record.warnings == [verdict.reason]


def test_the_limit_on_cycles_is_a_stated_reason(tmp_path):
    verdict, _ = Telescope(tmp_path, POINTS).clean(2, peak_factor=0.5)

    assert "max_cycles" in verdict.reason and verdict.minor_cycles_done == 2


@pytest.mark.parametrize("threshold", ["0.3Jy", "200sigma"])
def test_a_source_under_the_threshold_is_left(tmp_path, threshold):
    _, model = Telescope(tmp_path, POINTS, noise=2e-3).clean(threshold=threshold)

    assert measure(model, POINTS[0]) == pytest.approx(POINTS[0].spectra, rel=0.01)
    assert not measure(model, POINTS[1]).any()


@pytest.mark.parametrize("factors", [(100, 10), (4,) * 8])
def test_sparsified_cycles_end_on_all_the_data_with_the_same_fluxes(tmp_path, factors):
    telescope = Telescope(tmp_path, POINTS, noise=1e-3)

    verdict, sparsified = telescope.clean(sparsify=factors)
    _, whole = telescope.clean()

    assert verdict.history[1].sparsify == factors[0] and verdict.best.sparsify == 1
    assert verdict.cycle < 7 and "damped" not in [entry.action for entry in verdict.history]
    for source in POINTS:
        restored = [
            measure(model, source).mean() + telescope.residual(model)[:, 0, source.y, source.x].mean()
            for model in (sparsified, whole)
        ]
        assert restored[0] == pytest.approx(restored[1], abs=1e-3)


def write_sky(path, telescope, scale):
    """The first point, in a model whose grid has half the cell."""
    grid = replace(telescope.grid, width=200, height=180, cell=telescope.grid.cell / 2)
    frequencies = np.geomspace(100e6, 200e6, 7)
    flux = scale * 5 * (frequencies / 150e6) ** -1
    Model(grid, "I", frequencies, np.int32([40]), np.int32([40]), flux[None, None], True).write(path)
    return path


def test_an_initial_model_on_another_grid_is_taken_up(tmp_path):
    telescope = Telescope(tmp_path, POINTS, noise=1e-3)

    verdict, model = telescope.clean(1, initial_model=write_sky(tmp_path / "old.h5", telescope, 1))

    assert [entry.action for entry in verdict.history] == ["initial model", "cleaned", "stopped"]
    assert verdict.history[1].peak == pytest.approx(0.1, rel=0.1)
    for source in POINTS:
        assert measure(model, source) == pytest.approx(source.spectra, rel=0.05)


def test_an_initial_model_worse_than_none_is_dropped(tmp_path):
    telescope = Telescope(tmp_path, POINTS, noise=1e-3)

    verdict, model = telescope.clean(initial_model=write_sky(tmp_path / "old.h5", telescope, 10))

    assert verdict.history[1].action == "undone"
    assert measure(model, POINTS[0]) == pytest.approx(POINTS[0].spectra, rel=0.01)


def test_an_initial_model_of_pixels_of_both_signs_does_not_come_to_ring(tmp_path):
    source = Source(50.5, 45.5, power_law(1, 0))
    telescope = Telescope(tmp_path, [source], noise=1e-3, bands=1)
    y, x = np.mgrid[36:56, 41:61].reshape(2, -1).astype(np.int32)
    taper = np.cos(np.pi * (x - source.x) / 21) * np.cos(np.pi * (y - source.y) / 21)
    flux = (0.9 * taper * np.sinc(x - source.x) * np.sinc(y - source.y))[:, None, None] * np.ones((1, 1, 2))
    Model(telescope.grid, "I", CHANNELS[[0, -1]], x, y, flux, True).write(tmp_path / "old.h5")

    verdict, model = telescope.clean(initial_model=tmp_path / "old.h5", threshold="1sigma")

    assert verdict.best.rms < 1.1e-3 and measure(model, source, 12).mean() == pytest.approx(1, abs=0.03)
    assert model.sources.flux[:, 0, 0].clip(max=0).sum() > -0.05

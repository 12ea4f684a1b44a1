"""Each reason for stopping is given where it is true. Divergence and max_cycles are in test_guards.py."""

from dataclasses import replace

import pytest

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.deconvolve.control.stopping import judge
from support.telescope import Source, Telescope, power_law

POINT = Source(50.3, 44.6, power_law(5, -1))


def test_the_noise_is_reached(tmp_path):
    verdict, _ = Telescope(tmp_path, [POINT], noise=1e-3).clean()

    assert verdict.reason.startswith("The noise is reached")
    assert verdict.best.noise / verdict.best.thermal_noise == pytest.approx(1, abs=0.1)


def test_the_threshold_is_reached(tmp_path):
    verdict, _ = Telescope(tmp_path, [POINT], noise=1e-3).clean(threshold="20mJy")

    assert "under the threshold of 0.02" in verdict.reason and verdict.best.peak <= 0.02


def test_the_noise_is_not_claimed_where_it_is_not_known(tmp_path):
    verdict, _ = Telescope(tmp_path, [POINT], noise=1e-3, tells_noise=False).clean()

    assert verdict.reason.startswith("No peak stands out") and "no thermal noise" in verdict.reason


@pytest.mark.parametrize(
    ("sources", "settings", "cause"),
    [
        ([POINT], {"gain_error": 0.05, "error_cells": 2, "size": (200, 180)}, "round the source at 07:39:1"),
        ([POINT], {"gain_error": 0.05}, "spread evenly"),
        ([POINT], {"gain_error": 1.0}, "calibration errors"),
        ([Source(50, 45, power_law(0.5, 0)), Source(125, 45, power_law(5, 0))], {}, "emission outside the image"),
        ([Source(103, 45, power_law(50, 0), width=3)], {"fill": 1}, "west edge"),
        ([POINT], {"gain_error": 0.1, "fill": 0.01}, "too few samples"),
        ([POINT], {"bands": 1}, "raise image.bands"),
    ],
    ids=[
        "calibration",
        "calibration everywhere",
        "no calibration",
        "far outside",
        "just outside",
        "few samples",
        "one band",
    ],
)
def test_what_keeps_the_residual_above_the_thermal_noise_is_named(tmp_path, sources, settings, cause):
    verdict, _ = Telescope(tmp_path, sources, noise=1e-4, **settings).clean()

    assert "times the thermal noise" in verdict.reason and "noise is reached" not in verdict.reason
    assert cause in verdict.reason


def test_a_peak_that_stands_out_but_will_not_fall(tmp_path):
    cycle = Telescope(tmp_path, [POINT], noise=1e-3).clean()[0].best
    stuck = replace(cycle, action="cleaned", peak=0.05, cleanable=0.05, significance=10)

    decision = judge([replace(stuck, cycle=0), replace(stuck, cycle=1)], 0, DeconvolveOptions(), False, 0.01, str)

    assert decision.action == "stopped" and decision.reason.startswith("The residual has stopped falling")


def test_a_high_peak_in_a_noisy_corner_is_not_passed_over(tmp_path):
    cycle = Telescope(tmp_path, [POINT], noise=1e-3).clean()[0].best
    left = replace(cycle, cycle=0, peak=12e-3, cleanable=0, significance=0)

    decision = judge([left], 0, DeconvolveOptions(), False, 0.01, str)

    assert decision.reason.startswith("The noise is reached in most of the image, but not everywhere")

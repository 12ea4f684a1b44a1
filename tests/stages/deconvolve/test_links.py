"""Joined and linked Stokes parameters."""

import numpy as np
import pytest

from support.telescope import Source, Telescope, measure, power_law

NOISE = 1e-3


def source(x, y, *sigmas):
    return Source(x, y, np.array([power_law(NOISE * value, 0) for value in sigmas]))


def flux_at(model, place, plane):
    return measure(model, place, 4, plane).mean() / NOISE


@pytest.mark.parametrize("mode", ["separate", "joined", "linked"])
def test_faint_polarisation_is_cleaned_where_stokes_i_shows_a_source(tmp_path, mode):
    bright = [source(x, y, 200, 4) for x in (15, 40, 65, 88) for y in (15, 40)]
    only_polarised = source(50, 72, 0, 40)
    telescope = Telescope(tmp_path, [*bright, only_polarised], stokes="IQ", bands=1, noise=NOISE, fill=1)

    _, model = telescope.clean(polarisations=mode, mask_threshold=8, threshold="1.5sigma")

    expected = 0 if mode == "separate" else 4
    assert np.mean([flux_at(model, one, 1) for one in bright]) == pytest.approx(expected, abs=4 / len(bright) ** 0.5)
    assert flux_at(model, only_polarised, 1) == pytest.approx(0 if mode == "linked" else 40, abs=4)


@pytest.mark.parametrize("mode", ["separate", "joined"])
def test_a_source_may_stand_out_only_in_the_sum_of_squares(tmp_path, mode):
    faint = source(40, 45, 16, -16, 16)
    telescope = Telescope(tmp_path, [faint], stokes="QUV", bands=1, noise=NOISE, fill=1)

    _, model = telescope.clean(polarisations=mode, mask_threshold=21)

    expected = np.array([16, -16, 16]) * (mode == "joined")
    np.testing.assert_allclose([flux_at(model, faint, plane) for plane in range(3)], expected, atol=4)

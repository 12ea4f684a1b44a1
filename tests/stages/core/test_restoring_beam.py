import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from facetflow.stages.core.maths.restoring_beam import RestoringBeam, fit_beam
from support.run_products import gaussian


@given(st.floats(2.5, 12), st.floats(1.1, 25), st.floats(-89, 89))
def test_a_gaussian_is_fitted_exactly(minor, ratio, angle):
    beam = fit_beam(gaussian((400, 361), minor * ratio, minor, angle), 1.0)

    assert (beam.major, beam.minor) == pytest.approx((minor * ratio, minor), rel=0.02)
    assert np.degrees(beam.angle) == pytest.approx(angle, abs=1)


def test_the_area_is_the_sum_of_that_gaussian():
    beam = RestoringBeam.from_axes(6, 14, np.radians(-50))

    assert (beam.major, beam.minor, np.degrees(beam.angle)) == pytest.approx((14, 6, 40))
    assert gaussian((99, 99), 14, 6, 40).sum() == pytest.approx(beam.area, rel=1e-7)


@pytest.mark.parametrize(
    ("arcsec", "text"),
    [(4.1e-5, "41 x 20.5 microarcsec"), (1.2e-3, "1.2 x 0.6 mas"), (80, "80 x 40 arcsec"), (900, "15 x 7.5 arcmin")],
)
def test_a_beam_is_told_in_the_unit_that_suits_it(arcsec, text):
    assert str(RestoringBeam(*np.radians([arcsec / 3600, arcsec / 7200, 30]))) == f"{text} at 30.0 deg"


def coverage(core_share, dec_deg, hours, seed):
    """uv points of 40 antennas at latitude 53, most of them in a core a tenth of the array across."""
    rng = np.random.default_rng(seed)
    east, north = rng.normal(size=(2, 40)) * np.where(np.arange(40) < 40 * core_share, 0.1, 1)
    first, second = np.triu_indices(40, 1)
    y, north = east[first] - east[second], north[first] - north[second]
    x, z = -north * np.sin(0.925), north * np.cos(0.925)
    angle, dec = np.linspace(-hours, hours, 9)[:, None] * np.pi / 24, np.radians(dec_deg)
    u = x * np.sin(angle) + y * np.cos(angle)
    v = (-x * np.cos(angle) + y * np.sin(angle)) * np.sin(dec) + z * np.cos(dec)
    return u.ravel(), v.ravel()


def psf_of(u, v, cell, side=129):
    offsets = (np.arange(side) - side // 2) * cell
    return (np.exp(2j * np.pi * np.outer(offsets, v)) @ np.exp(-2j * np.pi * np.outer(u, offsets))).real / len(u)


def half_power_width(u, v, angle):
    radii = np.linspace(0, 4, 801)
    profile = np.cos(2 * np.pi * np.outer(radii, u * np.sin(angle) + v * np.cos(angle))).mean(1)
    return 2 * radii[np.argmax(profile < 0.5)]


@pytest.mark.parametrize(("core_share", "dec", "hours"), [(0.6, 0, 8), (0.68, 0, 6), (0.6, 8, 0.1), (0, 60, 8)])
def test_the_beam_is_the_main_lobe_of_a_core_heavy_array(core_share, dec, hours):
    u, v = coverage(core_share, dec, hours, seed=3)
    widths = [half_power_width(u, v, angle) for angle in np.linspace(0, np.pi, 12, endpoint=False)]
    cell = min(widths) / 3

    beam = fit_beam(psf_of(u, v, cell), cell)

    assert (beam.major, beam.minor) == pytest.approx((max(widths), min(widths)), rel=0.1)


def test_a_cell_as_wide_as_the_lobe_gives_a_beam_of_about_a_pixel():
    u, v = coverage(0, 60, 8, seed=3)
    cell = half_power_width(u, v, 0)

    beam = fit_beam(psf_of(u, v, cell), cell)

    assert 0.9 * cell < beam.minor <= beam.major < 1.5 * cell


def test_a_single_baseline_gives_a_beam_as_long_as_the_psf():
    beam = fit_beam(psf_of(np.array([0.05]), np.array([0.0]), 1.0, side=64), 1.0)

    assert (beam.major, beam.minor, beam.angle) == pytest.approx((64, 20 / 3, 0), rel=0.02, abs=0.02)

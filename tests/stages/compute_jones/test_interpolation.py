"""Solutions between their directions, against the screens that they were taken from."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from facetflow.stages.core.formats.solutions.interpolation import Spline
from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.options.declare import parse_options
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.placing import pixel_owners
from facetflow.stages.tessellate.public import plan_facets
from support.jones import CENTRE, as_matrices, expand, observation, run_stage, turned, write_h5parm

OBSERVED, GRID = observation(antennas=7), ImageGrid(600, 600, 1e-4, CENTRE)
SITES = 0.016 * (np.indices((4, 4)).reshape(2, -1).T - 1.5) + np.random.default_rng(1).uniform(-2e-3, 2e-3, (16, 2))
SLOPES = np.array([[0, 0], [5, 3], [-8, 4], [3, -9], [10, 10], [110, 30], [-60, 90]])  # up to a whole turn across
ARBITRARY = np.random.default_rng(2).uniform(-3, 3, (17, 2, 1))  # what a solver adds to all antennas


def screen(lm):
    """(direction, time, antenna) phases and amplitudes."""
    phases = (lm @ SLOPES.T)[:, None] * np.array([1, -0.8])[:, None] + np.arange(7)
    return phases, np.exp(3 * lm[:, :1, None] * np.cos(np.arange(7))) * np.ones((2, 1))


def write(folder, sites=SITES, flags=None, **tables):
    """Each table is (direction, time, antenna[, polarisation])."""
    names = [f"d{number}" for number in range(len(sites))]
    axes = {"dir": names, "time": OBSERVED.times[[2, 9]], "ant": OBSERVED.antenna_names}
    written = {}
    for kind, values in tables.items():
        hands = {"pol": ["XX", "XY", "YX", "YY"] if values.shape[-1] == 4 else ["XX", "YY"]} if values.ndim > 3 else {}
        written[f"{kind}000"] = kind, axes | hands, values, np.ones(values.shape) if flags is None else ~flags
    return write_h5parm(folder / "gains.h5", written, dict(zip(names, CENTRE.radec(sites))))


def planned(path, **options):
    log.record.warnings.clear()
    entries = [parse_options(SolutionOptions, {"file": str(path)})]
    return plan_facets(GRID, [OBSERVED], FacetOptions(**{"interpolate": True} | options), entries)[0]


def solved(folder, path, **options):
    """The facets, their directions as (l, m), and the product."""
    facets = planned(path, **options)
    status, jones = run_stage(folder, OBSERVED, facets, f"--solutions=[{{file: {path}}}]")
    assert status == 0
    return facets, CENTRE.lmn(facets.directions)[:, :2], jones


def products(gains):
    """What the data hold of (..., antenna, 2, 2)."""
    return gains @ gains[..., :1, :, :].conj().swapaxes(-1, -2)


@pytest.mark.parametrize("options", [{}, {"grid": 9}, {"max_size": 0.007}], ids=str)
def test_wrapped_phases_and_amplitudes(tmp_path, options):
    phases, amplitudes = screen(SITES)
    path = write(tmp_path, phase=np.angle(np.exp(1j * (phases + ARBITRARY[:16]))), amplitude=amplitudes)

    facets, lm, jones = solved(tmp_path, path, **options)

    gains = expand(jones, OBSERVED)[:, [0, -1], 0]
    at_sites = gains[pixel_owners(CENTRE.radec(SITES), facets), ..., 0, 0]
    np.testing.assert_allclose(at_sites, amplitudes * np.exp(1j * (phases + ARBITRARY[:16])), atol=2e-4)
    phases, amplitudes = screen(lm)
    error = np.abs(products(gains) - products(as_matrices((amplitudes * np.exp(1j * phases))[..., None])))
    assert 64 < len(facets) < 200 and np.abs(lm).max() > 0.026  # some are outside the hull
    assert error.max() < 0.1 and np.median(error[..., 0, 0]) < 0.01  # the nearest direction's is off by up to 1 rad


def test_flagged_and_isolated_directions(tmp_path):
    sites = np.vstack([SITES, [0.4, 0.2]])
    phases, _ = screen(sites)
    phases[16] = 0
    flags = np.zeros(phases.shape, bool)
    flags[5] = flags[[6, 9, 0], 0, 5] = flags[:, :, 2] = True
    flags[3:, 1, 6] = True  # too few are left to fill the rest

    facets, lm, jones = solved(tmp_path, write(tmp_path, sites, flags, phase=np.where(flags, 99, phases + ARBITRARY)))

    gains = expand(jones, OBSERVED)[:, [0, -1], 0]
    error = np.abs(products(gains) - products(as_matrices(np.exp(1j * screen(lm)[0])[..., None])))[..., 0, 0]
    assert np.isnan(error[..., 2]).all()
    assert error[:, 0, [1, 3, 4, 5, 6]].max() < 0.15 and error[:, 1, [1, 3, 4, 5]].max() < 0.15
    assert np.isfinite(error[pixel_owners(CENTRE.radec(SITES), facets), 1, 6]).tolist() == [True] * 3 + [False] * 13


def test_tec_stays_a_parameter(tmp_path):
    _, lm, jones = solved(tmp_path, write(tmp_path, tec=0.1 * (screen(SITES)[0] + ARBITRARY[:16])))
    (factor,) = jones.factors
    found, expected = factor.values[...][factor.direction_index, :, 0, :, 0], 0.1 * screen(lm)[0]
    assert factor.law == "tec"
    np.testing.assert_allclose(found - found[..., :1], expected - expected[..., :1], atol=0.01)


@pytest.mark.parametrize("entries", [2, 4])
def test_diagonal_and_full_matrices(tmp_path, entries):
    def matrices(lm):
        phases, amplitudes = screen(lm)
        hands = as_matrices(np.stack([amplitudes * np.exp(1j * phases), np.exp(1.1j * phases)], -1))
        return hands @ turned(10 * lm[:, :1, None] + np.arange(7) / 4) if entries == 4 else hands

    values = (matrices(SITES) * np.exp(1j * ARBITRARY[:16, ..., None, None])).reshape(16, 2, 7, 4)
    values = values if entries == 4 else values[..., ::3]

    facets, lm, jones = solved(tmp_path, write(tmp_path, amplitude=np.abs(values), phase=np.angle(values)))

    gains = expand(jones, OBSERVED)[:, [0, -1], 0]
    np.testing.assert_allclose(gains[pixel_owners(CENTRE.radec(SITES), facets)], as_matrices(values), atol=2e-4)
    np.testing.assert_allclose(products(gains), products(matrices(lm)), atol=0.1)


@pytest.mark.parametrize("sites", [[[0, 0], [0.01, 0.01]], [[-0.02, 0], [0, 0], [0.01, 0], [0.01, 0]]], ids=str)
def test_few_collinear_and_repeated_directions(tmp_path, sites):
    amplitudes = screen(sites := np.array(sites, float))[1]
    facets, _, jones = solved(tmp_path, write(tmp_path, sites, amplitude=amplitudes))
    gains = np.abs(expand(jones, OBSERVED)[:, [0, -1], 0][..., 0, 0])
    np.testing.assert_allclose(gains[pixel_owners(CENTRE.radec(sites), facets)], amplitudes, atol=1e-4)
    assert np.abs(np.log(gains)).max() < 0.1


def test_the_spline_is_scipys_and_leaves_each_direction_out():
    values, points = np.sin(SITES @ [40, 25]), np.random.default_rng(3).uniform(-0.02, 0.02, (30, 2))
    spline = Spline(SITES)
    np.testing.assert_allclose(spline.towards(points)(values), RBFInterpolator(SITES, values)(points), atol=2e-3)
    without = [np.where(np.arange(16) == one, np.nan, values) for one in range(16)]
    refitted = [RBFInterpolator(SITES[np.isfinite(rest)], rest[np.isfinite(rest)])(SITES) for rest in without]
    np.testing.assert_allclose(spline.from_others(values), np.diagonal(refitted), atol=0.03)
    np.testing.assert_allclose(spline.towards(SITES)(without[3])[3], spline.from_others(values)[3], atol=1e-9)


def test_the_advice(tmp_path):
    for name in "smooth", "rough":
        (tmp_path / name).mkdir()
    planned(write(tmp_path / "smooth", phase=screen(SITES)[0] + ARBITRARY[:16]), interpolate=False)
    assert "facets.interpolate is likely to help" in log.record.facts["gains"]
    assert log.record.warnings == []

    planned(write(tmp_path / "rough", phase=np.random.default_rng(4).normal(0, 0.1, (16, 2, 7))))
    assert "unlikely to help" in log.record.facts["gains"]
    # Two independent errors, less the mean over the seven antennas.
    assert log.record.facts["gain_error_nearest"] == pytest.approx(0.1 * np.sqrt(2 * 6 / 7), rel=0.15)
    assert "likely to do harm" in log.record.warnings[0]

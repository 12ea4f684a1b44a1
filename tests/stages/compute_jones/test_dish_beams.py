"""The beams that are chosen by name, against their published formulas and widths."""

import re

import numpy as np
import pytest

from facetflow.stages.core.beams import beam_problems, open_beam
from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.maths.geometry import ImageGrid, unit_vectors
from facetflow.stages.core.maths.spectra import evaluate_spectra, model_frequencies
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.tessellate.public import plan_facets
from support import dishes
from support.dishes import ARCMIN
from support.jones import CENTRE, START, C, expand, observation, parallactic_angle, run_stage, square_facets
from support.measurement_sets import get_column, make_ms, put_column
from support.stage_chain import predict_column

YEAR_2000 = 51544.5 * 86400


@pytest.fixture(autouse=True)
def no_earlier_warnings():
    log.record.warnings.clear()


def power_of(beam, radii, frequency):
    directions = unit_vectors(CENTRE.radec(np.outer(np.sin(radii), [0.6, 0.8])))
    return np.abs(beam.response(directions, np.array([START]), np.array([frequency]), np.zeros(1, int)).ravel()) ** 2


@pytest.mark.parametrize(
    ("options", "changes", "megahertz", "width"),
    [
        ({"model": "gmrt"}, {}, 200, 29.2),
        ({"model": "gmrt"}, {}, 400, 28.8),
        ({"model": "auto"}, {"telescope": "uGMRT"}, 700, 28.2),
        ({"model": "gmrt"}, {}, 1300, 31.6),
        ({"model": "auto"}, {"telescope": "EVLA"}, 1488, 41.9),
        ({"model": "auto"}, {"telescope": "VLA", "times": [YEAR_2000]}, 1465, 43.5),
        ({"model": "auto"}, {"telescope": "ATCA"}, 1332, 47.9),
        ({"model": "polynomial", "coefficients": (-0.3514, 0.56, -0.0474, 0.00078, 0.00019)}, {}, 1284, 87.6),
        ({"model": "airy", "diameter": 25}, {}, 1400, 1.029 * C / 25e9 / ARCMIN),
        ({"model": "auto"}, {"telescope": "SKA-Mid"}, 1400, 1.029 * C / 15e9 / ARCMIN),
    ],
)
def test_the_published_width_in_arcmin_at_one_gigahertz(options, changes, megahertz, width):
    observed = observation(frequencies=[megahertz * 1e6], **changes)
    beam, unit = open_beam(BeamOptions(**options), observed), ARCMIN / (megahertz / 1e3)
    inner, outer = power_of(beam, unit * (width + np.array([-0.05, 0.05])) / 2, megahertz * 1e6)
    assert inner > 0.5 > outer
    assert log.record.warnings == []


@pytest.mark.parametrize(
    ("model", "megahertz"),
    [("gmrt", one) for one in (150, 400, 700, 1300)]
    + [("vla", one) for one in (240, 350, 1040, 2500, 6000, 10000, 15000, 22000, 33000, 45000)]
    + [("atca", one) for one in (1100, 2900, 5500, 19000, 95000)],
)
def test_no_fit_is_used_where_it_rises_again(model, megahertz):
    beam = open_beam(BeamOptions(model=model), observation(frequencies=[megahertz * 1e6]))
    power = power_of(beam, np.linspace(0, min(5 * beam.reach, 1.5), 300), megahertz * 1e6)
    assert power[0] == 1 and (np.diff(power) < 0).all() and power[-1] > 0
    assert power_of(beam, np.array([beam.reach]), megahertz * 1e6) < 1.001 * beam.lowest < 0.15


@pytest.mark.parametrize(("band", "megahertz"), [("L", (900, 1650)), ("UHF", (550, 1050))])
def test_meerkat_is_katbeam_turning_with_the_sky(tmp_path, band, megahertz):
    times = YEAR_2000 + np.linspace(0, 40_000, 9)  # when the textbook's parallactic angle has no precession to miss
    observed, facets = (
        observation(times, np.linspace(*megahertz, 7) * 1e6, telescope="MeerKAT"),
        square_facets(4, 64, 6e-4),
    )
    _, jones = run_stage(tmp_path, observed, facets, "--beam-model=auto")

    found = np.abs(expand(jones, observed)[..., 0, [0, 1], [0, 1]])
    angles, channels = parallactic_angle(times, observed.antenna_positions[0]), observed.windows[0].frequencies
    expected = np.sqrt([dishes.katbeam(band)(l, m, channels, angles) for l, m, _ in CENTRE.lmn(facets.centres)])
    assert np.ptp(expected, axis=1).max() > 0.02
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert log.record.warnings == []


def test_meerkat_scales_with_wavelength_out_to_the_ends_of_its_band():
    beam = open_beam(BeamOptions(model="meerkat"), observation(frequencies=[856e6, 1712e6]))
    np.testing.assert_allclose(power_of(beam, [0.01 / 856], 856e6), power_of(beam, [0.01 / 900], 900e6), atol=1e-5)
    radii = np.array([0.005, 0.01])
    np.testing.assert_allclose(power_of(beam, radii * 1650 / 1712, 1712e6), power_of(beam, radii, 1650e6), atol=1e-5)
    open_beam(BeamOptions(model="meerkat"), observation(frequencies=[950e6]))
    assert "beam.receiver" in log.record.warnings[0]


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"model": "gmrt"}, {"frequencies": [800e6, 900e6, 950e6]}, "channels at 900 to 950 MHz.*data.channels"),
        ({"model": "vla"}, {}, "holds only for 224-480, 950-2040"),
        ({"model": "meerkat"}, {}, "holds only for 856-1712"),
        ({"model": "meerkat", "receiver": "UHF"}, {"frequencies": [1.4e9]}, "holds only for 544-1088 MHz"),
        ({"model": "meerkat"}, {"frequencies": [6e8, 1.4e9]}, "several MeerKAT receivers"),
        ({"model": "meerkat"}, {"feeds": "circular"}, "circular feeds"),
        ({"model": "alma"}, {}, "holds only for"),
        ({"model": "auto"}, {"telescope": "ASKAP"}, r"no model for the telescope of .* \(ASKAP\)"),
        ({"model": "airy"}, {}, "no DISH_DIAMETER for antenna ST000. Set beam.diameter"),
        ({"model": "polynomial"}, {}, "needs beam.coefficients"),
        ({"model": "polynomial", "coefficients": (1.3, 6.5)}, {}, "does not fall"),
        ({"model": "polynomial", "coefficients": (-1.3, 65)}, {}, "does not fall"),
        ({"model": "polynomial", "coefficients": (0,)}, {}, "does not fall"),
    ],
)
def test_what_is_refused(options, changes, message):
    (problem,) = beam_problems(BeamOptions(**options), observation(**changes))
    assert re.search(message, problem)


def test_a_steady_beam_needs_no_facets_and_leaves_true_spectra_whole(tmp_path):
    """The outer source is beyond the fit's edge at the top of the band, where its apparent flux is poorly known."""
    channels, options = np.linspace(1e9, 2e9, 32), BeamOptions(model="airy", diameter=25)
    observed, grid = observation(frequencies=channels), ImageGrid(128, 128, 0.5 * ARCMIN, CENTRE)
    facets, _ = plan_facets(grid, [observed], FacetOptions(), beam=options)
    _, jones = run_stage(tmp_path, observed, facets, "--beam-model=airy", "--beam-diameter=25m")
    assert len(facets) == 1 and not jones.factors and not jones.has_solutions

    nodes, x = model_frequencies(channels, 4), np.array([84, 116])
    truth = (nodes / 1.5e9) ** -0.8
    apparent = np.array([truth * dishes.airy(25)(*grid.lm(one, 64), nodes, None)[:, 0] for one in x]) + 3e-4
    model = Model(grid, "I", nodes, x, np.array([64, 64]), apparent[:, None], true_sky=False)
    found = evaluate_spectra(nodes, SmoothBeam([jones], facets).to_true_sky(model).flux[:, 0], channels)
    np.testing.assert_allclose(found / (channels / 1.5e9) ** -0.8, 1, atol=0.02)
    assert len(plan_facets(grid, [observed], FacetOptions(max_size=10 * ARCMIN), beam=options)[0]) == 49


@pytest.mark.parametrize(("diameters", "limit"), [([12] * 8, 2e-3), ([12] * 4 + [7] * 4, 0.03)])
def test_prediction_through_almas_dishes(tmp_path, diameters, limit):
    """Dishes of two sizes need facets, across which their mixture is not exact. The last source is off the image."""
    channels = np.linspace(100e9, 104e9, 4)
    ms = make_ms(tmp_path / "a.ms", windows=[channels], radius=60.0, dumps=2)
    put_column(ms / "ANTENNA", "DISH_DIAMETER", np.array(diameters, float))
    sources = np.array([[0.1, 0.2], [-0.3, 0.25], [0.1, 0.6]]) * ARCMIN
    sky = dishes.write_sky(tmp_path / "sky.txt", sources)

    model, warnings = predict_column(ms, sky, off_image=True, beam_model="alma", image_size=48, image_cell="1arcsec")

    effective, expected = np.where(np.array(diameters) == 12, 10.7, 6.25), 0
    for l, m in sources:
        voltage = np.sqrt([dishes.airy(one)(l, m, channels, None)[:, 0] for one in effective])
        gains = voltage[get_column(ms, "ANTENNA1")] * voltage[get_column(ms, "ANTENNA2")]
        expected += gains * dishes.fringe(get_column(ms, "UVW"), channels, l, m)
    np.testing.assert_allclose(model[..., 0], expected, atol=limit)
    assert warnings == []
    if len(set(diameters)) == 1:
        _, (warning,) = predict_column(ms, sky, beam_model="alma", image_size=48, image_cell="1arcsec")
        assert "--sky" in warning

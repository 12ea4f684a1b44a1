import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers

from facetflow.stages.core.beams import beam_files, beam_problems
from facetflow.stages.core.beams.coverage import beam_coverage
from facetflow.stages.core.beams.earth import parallactic_angles, zeniths
from facetflow.stages.core.options.declare import parse_options
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.runtime import log
from support.jones import (
    CENTRE,
    START,
    VLA,
    beam_on_sky,
    expand,
    observation,
    parallactic_angle,
    run_stage,
    square_facets,
    squinted,
    turned,
    write_beam,
)

PLANES = np.linspace(138e6, 162e6, 5)
OBSERVED = observation(times=START + np.linspace(0, 7 * 3600, 9), antennas=3)
CHANNELS = OBSERVED.windows[0].frequencies
FACETS = square_facets(side=4)
LM = CENTRE.lmn(FACETS.centres)[:, :2]
ANGLES = parallactic_angles(zeniths(VLA[None]), OBSERVED.times, CENTRE)[:, 0]


def symmetric(l, m, frequency):
    return squinted(l, m, frequency, squint=0, leakage=0)


@pytest.fixture(scope="module")
def cubes(tmp_path_factory):
    return write_beam(tmp_path_factory.mktemp("beam"), squinted, PLANES)


def compute(folder, files, observed=OBSERVED, facets=FACETS, **keys):
    flags = [f"--beam-{key.replace('_', '-')}={value}" for key, value in keys.items()]
    return run_stage(folder, observed, facets, "--beam-model=fits", f"--beam-files={files}", *flags)


def beam_of(folder, files, observed=OBSERVED, **keys):
    """(facet, time, chan, antenna, 2, 2)."""
    return expand(compute(folder, files, observed, **keys)[1], observed)


def test_the_parallactic_angle_is_where_astropy_sees_the_zenith():
    site, times = EarthLocation(*VLA, unit="m"), Time(OBSERVED.times / 86400, format="mjd")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        zenith = SkyCoord(np.zeros(9), np.full(9, 90), unit="deg", frame="altaz", location=site, obstime=times).icrs
    expected = SkyCoord(CENTRE.ra, CENTRE.dec, unit="rad").position_angle(zenith).rad
    np.testing.assert_allclose(np.exp(1j * ANGLES), np.exp(1j * expected), atol=1e-3)
    assert np.ptp(np.unwrap(ANGLES)) > 2


def test_the_pattern_turns_with_the_parallactic_angle(tmp_path, cubes):
    _, jones = compute(tmp_path, cubes)
    assert jones.factors[0].values.shape == (16, 9, 8, 1, 4)
    expected = beam_on_sky(squinted, LM, ANGLES, CHANNELS)
    np.testing.assert_allclose(expand(jones, OBSERVED)[:, :, :, 2], expected, atol=1e-4)
    assert log.record.warnings == []


@pytest.mark.parametrize(
    ("keys", "pattern", "angles"),
    [
        ({"rotation": "none", "feed_angle": "30deg"}, squinted, np.full(9, np.pi / 6)),
        ({"rotation": "reversed", "feed_angle": "-90deg"}, squinted, -ANGLES - np.pi / 2),
        ({"l_axis": "X"}, lambda l, m, nu: squinted(-l, m, nu), ANGLES),
        ({"l_axis": "y", "m_axis": "-x"}, lambda l, m, nu: squinted(m, l, nu), ANGLES),
        ({"swap_feeds": True}, lambda *at: squinted(*at)[..., ::-1, ::-1], ANGLES),
        ({"flip_hands": True}, lambda *at: squinted(*at) @ [[0, 1], [1, 0]], ANGLES),
        ({"feed_rotation": True}, lambda *at: turned(-ANGLES)[:, None] @ squinted(*at), ANGLES),
        ({"normalize": "center"}, lambda l, m, nu: np.linalg.inv(squinted(0.0, 0.0, nu)) @ squinted(l, m, nu), ANGLES),
    ],
)
def test_conventions(tmp_path, cubes, keys, pattern, angles):
    expected = beam_on_sky(pattern, LM, angles, CHANNELS)
    np.testing.assert_allclose(beam_of(tmp_path, cubes, **keys)[:, :, :, 0], expected, atol=1e-4)


def test_circular_feeds_turn_in_phase(tmp_path, cubes):
    found = beam_of(tmp_path, cubes, replace(OBSERVED, feeds="circular"), feeds="linear", feed_rotation=True)
    phases = np.exp(1j * np.outer(ANGLES, [-1, 1]))[:, None, :, None]
    np.testing.assert_allclose(found[:, :, :, 0], phases * beam_on_sky(squinted, LM, ANGLES, CHANNELS), atol=1e-4)


def reorder(pixels, header):
    """Frequency first and descending, a Stokes axis, Y descending, and other units."""
    old = header.copy()
    for new, number in ((1, 3), (2, 2), (4, 1)):
        header.update({f"{key}{new}": old[f"{key}{number}"] for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT")})
    header.update(CTYPE3="STOKES", CUNIT1="MHz", CRVAL1=162, CDELT1=-6, CUNIT2="rad", CDELT2=-np.radians(old["CDELT2"]))
    return pixels[::-1, ::-1].T[:, None].astype("f8")


def list_frequencies(pixels, header):
    header.update({f"GFREQ{number}": PLANES[plane] for number, plane in enumerate([0, 1, 3, 4], 1)}, CDELT3=1.0)
    return pixels[[0, 1, 3, 4]]


@pytest.mark.parametrize("edit", [reorder, list_frequencies])
def test_axes_are_found_by_their_headers(tmp_path, edit):
    found = beam_of(tmp_path, write_beam(tmp_path, squinted, PLANES, edit=edit))
    np.testing.assert_allclose(found[:, :, :, 0], beam_on_sky(squinted, LM, ANGLES, CHANNELS), atol=1e-4)


def test_beyond_its_frequencies_a_pattern_scales_with_wavelength(tmp_path):
    found = beam_of(tmp_path, write_beam(tmp_path, squinted, [150e6]))
    np.testing.assert_allclose(found[:, :, :, 0], beam_on_sky(squinted, LM, ANGLES, CHANNELS), atol=1e-4)
    assert "covers 150 to 150 MHz" in log.record.warnings[0]


def test_a_symmetric_beam_is_one_number_for_each_facet_and_channel(tmp_path):
    _, jones = compute(tmp_path, write_beam(tmp_path, symmetric, PLANES, side=201))
    assert jones.factors[0].values.shape == (16, 1, 8, 1, 1)


def test_default_sampling_keeps_every_sample_within_one_per_cent(tmp_path, cubes):
    frequencies = np.linspace(140e6, 160e6, 600)
    observed = observation(START + np.arange(2.5 * 3600, 4 * 3600, 20), frequencies, antennas=2)
    facets = square_facets(cell=1.1e-3)  # centres at the half-power radius
    factor = (jones := compute(tmp_path, cubes, observed, facets)[1]).factors[0]
    assert factor.values.shape[1] < 90
    assert factor.values.shape[2] < 310
    angles = parallactic_angles(zeniths(VLA[None]), observed.times, CENTRE)[:, 0]
    exact = beam_on_sky(squinted, CENTRE.lmn(facets.centres)[:, :2], angles, frequencies)
    cells = np.searchsorted(factor.time_edges, observed.times), np.searchsorted(factor.frequency_edges, frequencies)
    found = jones.factors[0].values[...][:, cells[0]][:, :, cells[1], 0, 0]
    np.testing.assert_allclose(np.abs(found) ** 2, np.abs(exact[..., 0, 0]) ** 2, rtol=0.01)


def test_steps_can_be_set(tmp_path, cubes):
    _, jones = compute(tmp_path, cubes, angle_step="360deg", time_step="3h", frequency_step="10MHz")
    assert jones.factors[0].values.shape[1:3] == (3, 2)


def test_distant_antennas_have_their_own_parallactic_angle(tmp_path, cubes):
    hawaii = np.array([-5464075.0, -2495249.0, 2148297.0])
    found = beam_of(tmp_path, cubes, replace(OBSERVED, antenna_positions=np.array([VLA, hawaii, VLA + 500])))
    for antenna, position in enumerate([VLA, hawaii, VLA]):
        expected = beam_on_sky(squinted, LM, parallactic_angle(OBSERVED.times, position), CHANNELS)
        np.testing.assert_allclose(found[:, :, :, antenna], expected, atol=8e-3)


@pytest.mark.parametrize("as_json", [False, True])
def test_antenna_types_have_their_own_cubes(tmp_path, as_json):
    write_beam(tmp_path, squinted, PLANES, prefix="big")
    write_beam(tmp_path, symmetric, PLANES, prefix="small")
    files, types = str(tmp_path / "$(stype)_$(xy)_$(reim).fits"), {"~ST00[02]": "small", "cmd::default": "big"}
    if as_json:
        other_band = write_beam(tmp_path, symmetric, PLANES * 3, side=5, prefix="high")
        block = {"patterns": {"cmd::default": [other_band, files]}, "define-stationtypes": types}
        (tmp_path / "beams.json").write_text(json.dumps({"band": block}))
        found = beam_of(tmp_path, tmp_path / "beams.json")
    else:
        found = beam_of(tmp_path, files, antenna_types=json.dumps(types))
    for antenna, pattern in enumerate([symmetric, squinted, symmetric]):
        np.testing.assert_allclose(found[:, :, :, antenna], beam_on_sky(pattern, LM, ANGLES, CHANNELS), atol=1e-4)


def test_two_hand_data_get_no_leakage(tmp_path, cubes):
    found = beam_of(tmp_path, cubes, observation(OBSERVED.times, hands=(0, 3)))
    np.testing.assert_allclose(found[:, :, :, 0], beam_on_sky(squinted, LM, ANGLES, CHANNELS) * np.eye(2), atol=1e-4)


def test_facets_beyond_the_cube_get_a_warning(tmp_path, cubes):
    compute(tmp_path, cubes, facets=square_facets(cell=6e-3))
    assert "edge value" in log.record.warnings[0]


def test_the_half_power_width(tmp_path):
    options = parse_options(BeamOptions, {"model": "fits", "files": write_beam(tmp_path, symmetric, PLANES)})
    assert beam_coverage(options, [OBSERVED]).width == pytest.approx(0.05, rel=0.01)
    assert beam_coverage(BeamOptions(), [OBSERVED]) is None


def test_file_names_follow_the_case_of_the_variables():
    options = parse_options(BeamOptions, {"model": "fits", "files": "b$[1]_$(CORR)_$(RealImag)_$reim.fits"})
    names = [path.name for path in beam_files(options, replace(OBSERVED, feeds="circular"))]
    assert names[2:5] == ["b$[1]_RL_Real_re.fits", "b$[1]_RL_Imag_im.fits", "b$[1]_LR_Real_re.fits"]


def truncate(path):
    path.write_bytes(path.read_bytes()[:-3000])


@pytest.mark.parametrize(
    ("spoil", "keys", "words"),
    [
        (lambda path: path.unlink(), {}, ["beam_xy_im.fits", "does not exist"]),
        (truncate, {}, ["beam_xy_im.fits", "truncated"]),
        (lambda path: path.write_text("no"), {}, ["beam_xy_im.fits", "cannot be read"]),
        (lambda path: fits.setval(path, "CDELT1", value=3.0), {}, ["beam_xy_im.fits", "different axes"]),
        (lambda path: fits.setval(path, "CUNIT1", value="m"), {}, ["beam_xy_im.fits", "unit 'm'"]),
        (None, {"l_axis": "px"}, ["X, Y, FREQ", "PX", "beam.l_axis"]),
        (None, {"files": None}, ["beam.files is not set"]),
        (None, {"files": "beam_$(corr).fits"}, ["eight files"]),
        (None, {"files": "$(stype)$(corr)$(reim)"}, ["ST000", "beam.antenna_types"]),
        (None, {"antenna_types": {"ST000": "a", "~ST": "b"}}, ["ST000", "a and b"]),
        (None, {"model": "none"}, ["model: fits"]),
    ],
)
def test_bad_beams_are_named(tmp_path, spoil, keys, words):
    files = write_beam(tmp_path, squinted, PLANES, side=21)
    if spoil:
        spoil(tmp_path / "beam_xy_im.fits")
    (problem,) = beam_problems(parse_options(BeamOptions, {"model": "fits", "files": files} | keys), OBSERVED)
    assert [word for word in words if word not in problem] == []


def test_a_plane_of_nan_is_refused(tmp_path, capsys):
    files = write_beam(
        tmp_path, squinted, PLANES, edit=lambda pixels, _: pixels * [[[1]], [[np.nan]], [[1]], [[1]], [[1]]]
    )
    assert compute(tmp_path, files) == (1, None)
    assert "all NaN at 144 MHz" in capsys.readouterr().err


@pytest.mark.parametrize("keyword", ["CROTA2", "PC1_2", "CD2_1", "GFREQ1"])
def test_keywords_that_would_move_the_pattern_are_not_passed_over(tmp_path, capsys, keyword):
    files = write_beam(tmp_path, symmetric, PLANES, side=5, edit=lambda pixels, h: h.set(keyword, 0.5) or pixels)
    assert compute(tmp_path, files) == (1, None)
    assert keyword in capsys.readouterr().err


def test_a_pc_matrix_scales_the_axes(tmp_path):
    def scaled(pixels, header):
        header.update(CDELT1=header["CDELT1"] / 2, PC1_1=2.0, PC1_2=0.0, PC2_2=1.0)
        return pixels

    found = beam_of(tmp_path, write_beam(tmp_path, squinted, PLANES, edit=scaled))[:, :, :, 0]
    np.testing.assert_allclose(found, beam_on_sky(squinted, LM, ANGLES, CHANNELS), atol=1e-4)


def test_a_type_is_found_in_lower_case_as_ddfacet_spells_it(tmp_path, cubes):
    found = beam_of(tmp_path, cubes.replace("beam_$", "$(stype)_$"), antenna_types='{"default": "Beam"}')[:, :, :, 0]
    np.testing.assert_allclose(found, beam_on_sky(squinted, LM, ANGLES, CHANNELS), atol=1e-4)

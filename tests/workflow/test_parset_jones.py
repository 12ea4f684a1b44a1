"""A parset's solutions and beam give the Jones matrices that DDFacet forms, and nothing is dropped in silence."""

import json
from pathlib import Path

import numpy as np
import pytest

from facetflow.stages.core.beams import open_beam
from facetflow.stages.core.beams.earth import parallactic_angles, zeniths
from facetflow.stages.core.maths.geometry import Direction, unit_vectors
from facetflow.stages.core.options.declare import dump_options, parse_options
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.ddfacet.parset import translate_parset
from facetflow.workflow.settings.config import load_config
from support import jones
from support.parsets import parset

OBSERVED = jones.observation(times=jones.START + np.linspace(0, 2e4, 4), antennas=3)
FACETS = jones.square_facets()
CHANNELS = OBSERVED.windows[0].frequencies


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log.record.warnings.clear()


def translated(settings):
    Path("old.parset").write_text(parset(dict(word.split("=") for word in settings.split())))
    Path("new.yaml").write_text(translate_parset(Path("old.parset")), encoding="utf-8")
    return load_config(Path("new.yaml"))


def test_later_solutions_multiply_on_the_left(tmp_path):
    gains = np.eye(2) + 0.3 * np.random.default_rng(1).normal(size=(3, 3, 2, 2))
    for name, own in zip("abc", gains):
        layout = [[0, 1e10]], [[1e8, 2e8]], OBSERVED.antenna_names, FACETS.directions[:1]
        jones.write_killms(Path(f"{name}.npz"), own[None, None, :, None], *layout)
    entries = [dump_options(entry) for entry in translated("DDESolutions-DDSols=[a.npz,b.npz,c.npz]").solutions]
    _, product = jones.run_stage(tmp_path, OBSERVED, FACETS, "--solutions", json.dumps(entries))
    np.testing.assert_allclose(jones.expand(product, OBSERVED)[0, 0, 0], gains[2] @ gains[1] @ gains[0], atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "applied"),
    [
        ("JonesNormList=[P,AP]", {"fast": "phase", "slow": "both"}),
        ("JonesNormList=A", {"fast": "amplitude", "slow": "amplitude"}),
        ("JonesNormList=[AP,A] DDModeGrid=P DDModeDeGrid=P", {"fast": "phase"}),
    ],
)
def test_the_parts_of_the_gains(settings, applied):
    options = translated(" ".join(f"DDESolutions-{word}" for word in f"DDSols=[fast,slow] {settings}".split()))
    assert {entry.file[0]: entry.apply for entry in options.solutions} == applied
    assert log.record.warnings == []


@pytest.mark.parametrize(
    ("settings", "turn_of_pattern", "turn_of_feeds"),
    [  # each turn is (times the parallactic angle, times the feed angle)
        ("Beam-ApplyPJones=1", (1, 1), (1, 1)),
        ("Beam-ApplyPJones=1 Beam-RotationDirection=North2West", (-1, 1), (1, 1)),
        ("Beam-FITSFrame=equatorial", (0, 0), (0, 0)),
        ("Beam-FITSFrame=equatorial Beam-ApplyPJones=1", (0, 0), (0, 1)),
    ],
)
def test_the_pattern_and_the_feeds_turn_as_in_ddfacet(tmp_path, settings, turn_of_pattern, turn_of_feeds):
    jones.write_beam(tmp_path, jones.squinted, np.linspace(138e6, 162e6, 5))
    options = translated(f"Beam-Model=FITS Beam-FeedAngle=30 Beam-PointingCentre=J2000,11h12m30s,52d06m00s {settings}")
    pointing = Direction(*np.radians([168.125, 52.1]))
    parallactic = parallactic_angles(zeniths(jones.VLA[None]), OBSERVED.times, pointing)[:, 0]
    pattern, feeds = (a * parallactic + b * np.pi / 6 for a, b in (turn_of_pattern, turn_of_feeds))
    on_sky = jones.beam_on_sky(jones.squinted, pointing.lmn(FACETS.centres)[:, :2], pattern, CHANNELS)

    beam = open_beam(options.beam, OBSERVED)
    found = beam.response(unit_vectors(FACETS.centres), OBSERVED.times, CHANNELS, np.zeros(1, int))[:, :, :, 0]

    np.testing.assert_allclose(jones.as_matrices(found), jones.turned(-feeds)[:, None] @ on_sky, atol=2e-4)


@pytest.mark.parametrize(
    "pointing", [["10h00m00s", "50d00m00s"], ["10:00:00", "+50.00.00"], ["-210deg", "50deg"], "10h00m00s +50d00m00s"]
)
def test_a_pointing_in_any_spelling(pointing):
    beam = parse_options(BeamOptions, {"pointing": pointing})
    np.testing.assert_allclose(np.degrees(beam.pointing) % 360, [150, 50])
    assert parse_options(BeamOptions, dump_options(beam)) == beam


def test_a_pointing_beyond_the_pole_is_refused():
    with pytest.raises(InputError, match="beyond a pole"):
        parse_options(BeamOptions, {"pointing": ["50deg", "150deg"]})


@pytest.mark.parametrize(
    ("name", "harmless", "shaping"),
    [
        ("DDESolutions-Type", "Nearest", "Krigging"),
        ("DDESolutions-GlobalNorm", "None", "MeanAbs"),
        ("DDESolutions-ScaleAmpGrid", "0", "1"),
        ("DDESolutions-ReWeightSNR", "0.", "2"),
        ("DDESolutions-DDModeGrid", "AP", "P"),
        ("DDESolutions-DDSols", "a.h5:one/phase000", "a.h5:one+two/phase000"),
        ("Beam-At", "facet", "tessel"),
        ("Facets-SkipTh", "0", "0.1"),
        ("Debug-FacetPhaseShift", "[0.,0.]", "[1.,0.]"),
        ("Predict-MaskSquare", "None", "[0,100]"),
        ("HMP-PeakWeightImage", "None", "weights.fits"),
        ("Future-Option", "None", "3"),
    ],
)
def test_an_option_that_shapes_the_result_and_is_lost_gets_a_warning(name, harmless, shaping):
    translated(f"DDESolutions-DDSols=a Beam-Model=LOFAR {name}={harmless}")
    assert log.record.warnings == []
    translated(f"DDESolutions-DDSols=a Beam-Model=LOFAR {name}={shaping}")
    assert [name in warning for warning in log.record.warnings] == [True]


def test_a_mask_from_a_file_grows_if_the_parset_says_so():
    options = translated("Mask-External=mask.fits Mask-Auto=1 Mask-SigTh=7").deconvolve
    assert (options.mask, options.mask_threshold) == (("auto", "mask.fits"), 7)


def test_a_parset_of_killms_is_named():
    with pytest.raises(InputError, match="parset of killMS"):
        translated("VisData-MSName=obs.ms")

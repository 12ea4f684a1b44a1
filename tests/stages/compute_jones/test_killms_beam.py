"""killMS's gains are relative to the beam that it solved with, which by default is normalised at the centre."""

import numpy as np
import pytest

from facetflow.stages.core.runtime import log
from support.jones import START, expand, observation, run_stage, square_facets, squinted, write_beam, write_killms

OBSERVED, CENTRAL_FACET = observation(), square_facets(side=1)
PEAK = 0.9


@pytest.fixture(scope="module")
def cubes(tmp_path_factory):
    def pattern(*at):
        return PEAK * squinted(*at, squint=0, leakage=0)

    return write_beam(tmp_path_factory.mktemp("beam"), pattern, np.linspace(140e6, 160e6, 3), side=21)


@pytest.mark.parametrize(
    ("beam_times", "parset", "flags", "gain", "words"),
    [
        (2, None, [], 1, "killMS's default CenterNorm"),
        (2, None, ["--beam-normalize=none"], PEAK, None),
        (2, "BeamModel = FITS \nCenterNorm = True \nFeedAngle = 0.0 \nFITSLAxis = -X \nPreApplySols = []", [], 1, None),
        (2, "BeamModel = FITS\nCenterNorm = 0", [], PEAK, None),
        (2, "CenterNorm = 1", ["--beam-normalize=none"], PEAK, "beam.normalize: centre"),
        (2, "CenterNorm = 1\nFeedAngle = 45\nApplyPJones = 1", [], 1, "feed_angle: 45deg, beam.feed_rotation: true"),
        (2, "CenterNorm = 1\nBeamModel = LOFAR", [], 1, "beam.model: lofar"),
        (0, "BeamModel = None\nCenterNorm = True", [], PEAK, None),
        (0, "PreApplySols = ['DDS0']", [], PEAK, "on top of ['DDS0']"),
    ],
)
def test_unit_gains_at_the_centre(tmp_path, cubes, beam_times, parset, flags, gain, words):
    unit, slots = np.tile(np.eye(2), (1, 1, 5, 1, 1, 1)), [[START, START + 200]]
    layout = slots, [[1e8, 2e8]], OBSERVED.antenna_names, CENTRAL_FACET.directions
    path = write_killms(tmp_path / "killMS.unit.sols.npz", unit, *layout, BeamTimes=np.zeros(beam_times))
    if parset:
        (tmp_path / "killMS.unit.sols.parset").write_text(f"[Beam]\n{parset}\n")
    beam = ["--beam-model=fits", f"--beam-files={cubes}", *flags]

    _, jones = run_stage(tmp_path, OBSERVED, CENTRAL_FACET, "--solutions", path, *beam)

    np.testing.assert_allclose(expand(jones, OBSERVED)[..., 0, 0], gain, atol=1e-5)
    assert [words in warning for warning in log.record.warnings] == ([True] if words else [])

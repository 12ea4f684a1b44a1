import numpy as np
import pytest

from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.products.images import Cube
from facetflow.stages.restore.cube.common_beam import common_beam, smoothed_to
from support.run_products import GRID, gaussian, response_of


def beam(major, minor, degrees):
    return RestoringBeam(major * GRID.cell, minor * GRID.cell, np.radians(degrees))


def drawn(one):
    return gaussian(GRID.shape, one.major / GRID.cell, one.minor / GRID.cell, np.degrees(one.angle))


def test_the_common_beam_holds_every_beam_and_is_no_larger_than_it_must_be():
    rng = np.random.default_rng(0)
    beams = [beam(rng.uniform(8, 12), rng.uniform(4, 8), rng.uniform(-90, 90)) for _ in range(30)]

    assert all((drawn(common_beam(beams)) >= drawn(one) - 1e-6).all() for one in beams)
    np.testing.assert_allclose(drawn(common_beam([beam(9, 5, 20), beam(10, 7, 30)])), drawn(beam(10, 7, 30)), atol=1e-6)
    np.testing.assert_allclose(drawn(common_beam([beam(9, 5, 20), beam(9, 5, -70)])), drawn(beam(9, 9, 0)), atol=1e-6)


@pytest.mark.parametrize(
    ("wanted", "reached"),
    [(beam(11, 8, -50), beam(11, 8, -50)), (beam(5, 5, 0), beam(7, 5, 25))],
    ids=["wider", "less"],
)
def test_a_point_left_in_the_residual_keeps_its_peak_and_takes_the_new_shape(wanted, reached):
    own = beam(7, 4, 25)
    residual = Cube(GRID, "I", 1, response_of((1, 1)), drawn(own)[None, None].astype(np.float32))

    smoothed, told = smoothed_to(residual, own, wanted)

    np.testing.assert_allclose(smoothed.pixels[0, 0], drawn(reached), atol=1e-4)
    np.testing.assert_allclose(drawn(told), drawn(reached), atol=1e-6)

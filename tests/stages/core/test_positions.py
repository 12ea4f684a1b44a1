"""Positions as other programs read and convert them."""

import re

import numpy as np
import pytest

from facetflow.stages.core.formats.regions import format_facets, parse_regions
from facetflow.stages.core.maths.geometry import Direction, convert_frame, unit_vectors
from facetflow.stages.core.runtime.errors import InputError
from support.frames import by_casacore

MILLIARCSEC = np.radians(1 / 3.6e6)


@pytest.mark.parametrize(("source", "target"), [("B1950", "J2000"), ("J2000", "B1950")])
@pytest.mark.parametrize("radec", [(0.3, 0.5), (3.2, 0.03), (-1.0, -1.2), (2.0, 1.56)])
def test_b1950_is_casacores(source, target, radec):
    moved = by_casacore(*radec, source, target)
    expected = unit_vectors([moved.ra.rad, moved.dec.rad])
    assert np.linalg.norm(unit_vectors(convert_frame(radec, source, target)) - expected) < MILLIARCSEC


def test_a_region_file_has_ra_from_0_to_360():
    corners = np.radians([[-160, -5], [361, -5], [-1e-13, 5]])
    text = format_facets([("a", corners, np.radians([-160.5, -4]))], Direction(np.radians(-160), 0))
    numbers = np.array(",".join(re.findall(r"\((.*)\)", text)).split(","), float)
    np.testing.assert_allclose(numbers, [200, -5, 1, -5, 0, 5, 199.5, -4])


def test_regions_that_are_all_excluded_by_a_global_line_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 1.*include=0"):
        parse_regions("global color=red include=0\nfk5\ncircle(1,2,0.1)", tmp_path / "a.reg")

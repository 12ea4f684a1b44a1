"""The beam model that docs/jones.md shows how to add works as it is printed."""

import re
import sys
from types import ModuleType

import numpy as np
import pytest

from facetflow.stages.compute_jones.beam import beam_terms
from facetflow.stages.core import beams
from facetflow.stages.core.beams.coverage import beam_coverage
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.jones import Jones
from support.jones import CENTRE, C, expand, observation, square_facets
from support.runs import CHECKOUT


@pytest.fixture
def gaussian(monkeypatch):
    """Stands for the manual's steps 1 and 2. A model that is in the tree needs only the last line."""
    module = ModuleType(f"{beams.__name__}.gaussian")
    exec(re.search(r"```python\n(.*?)```", (CHECKOUT / "docs/jones.md").read_text(), re.DOTALL)[1], vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(beams._MODELS, "gaussian", "GaussianBeam")
    return BeamOptions(model="gaussian")


def test_the_beam_at_the_facets_and_its_width(tmp_path, gaussian):
    observed, facets = observation(frequencies=[1.2e9, 1.4e9, 1.6e9]), square_facets(side=4, cell=2e-4)
    widths = 1.2 * C / observed.windows[0].frequencies / 25

    term, _ = beam_terms(beams.open_beam(gaussian, observed), facets, 1 << 26)
    Jones([term.factor()], observed.path, facets.centres).write(tmp_path / "jones.h5")

    power = np.abs(expand(Jones.read(tmp_path / "jones.h5"), observed)[:, 0, :, 0, 0, 0]) ** 2
    radii = np.arcsin(np.hypot(*CENTRE.lmn(facets.centres)[:, :2].T))
    np.testing.assert_allclose(power, 0.5 ** (2 * radii[:, None] / widths) ** 2, rtol=1e-5)
    assert beam_coverage(gaussian, [observed]).width == pytest.approx(widths[1], rel=0.01)

"""Sources beside the edge between facets with different gains. The first pixel of the right facet is 33."""

import numpy as np
import pytest

from support.telescope import Source, Telescope, measure, power_law

SOURCES = [Source(x, 10 + 17 * k, power_law(5 / (1 + k) ** 2, -0.7)) for k, x in enumerate([36, 32.3, 32.7, 27, 45])]


@pytest.mark.parametrize("phase", [0.4, 1.5])
@pytest.mark.parametrize("algorithm", ["hmp", "ssd", "hogbom"])
def test_fluxes_are_recovered_on_both_sides(tmp_path, algorithm, phase):
    telescope = Telescope(tmp_path, SOURCES, noise=1e-4, left_phase=phase, reach=40)

    verdict, model = telescope.clean(algorithm=algorithm)

    assert {entry.action for entry in verdict.history} == {"cleaned", "stopped"}
    assert verdict.best.rms < 1.5e-4
    for source in SOURCES:
        np.testing.assert_allclose(measure(model, source).mean(), source.spectra.mean(), rtol=0.01)

"""A whole run on a sky like a real one, against its truth."""

import json

import numpy as np
import pytest
from astropy.io import fits

from support.crowded import Score, simulate_crowded
from support.runs import facetflow


@pytest.mark.parametrize(("seed", "algorithm"), [(1, "hmp"), (2, "ssd")])
def test_a_crowded_field_is_cleaned_to_the_noise_with_nothing_invented(tmp_path, seed, algorithm):
    config, results = simulate_crowded(tmp_path / "field", seed), tmp_path / "results"

    facetflow(tmp_path, "run", config, "--set", f"output={results}", "--set", f"deconvolve.algorithm={algorithm}")

    score = Score.of(tmp_path / "field", results / "images/restored.int.fits")
    summary = json.loads((results / "summary.json").read_text())
    assert summary["stop_reason"].startswith("The noise is reached")
    assert summary["warnings"] == []
    assert summary["thermal_noise"] == pytest.approx(score.sigma, rel=0.05)
    assert summary["reduced_chi_squared"] == pytest.approx(1, abs=0.05)
    assert score.noise_ratio < 1.05 and score.error_ratio < 1.08 and score.false_peaks() == 0
    assert np.abs(score.error).max() < 6
    assert score.flux_ratio("galaxy") == pytest.approx(1, abs=0.03)
    assert score.flux_ratio("halo") == pytest.approx(1, abs=0.2)
    assert fits.getdata(results / "images/model.int.fits").min() >= 0
    assert len((results / "sources.txt").read_text().splitlines()) < 2 * len(score.truth["flux"])

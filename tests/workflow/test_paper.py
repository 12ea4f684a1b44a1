import shutil
from pathlib import Path

import numpy as np
import pytest

from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.paper.measure import Truth
from facetflow.workflow.paper.modes import DD_NB, DI_NB, DI_WB, HMP, SSD
from facetflow.workflow.paper.repeat import repeat_simulation

PAGE = Path(__file__).parents[2] / "docs" / "simulation.md"


def test_the_reduced_simulation_shows_the_papers_ordering(tmp_path):
    pytest.importorskip("matplotlib")
    shutil.copy(PAGE, tmp_path)

    results = repeat_simulation(tmp_path / "run", reduced=True, cores=1, docs=tmp_path)

    radius = Truth.read(tmp_path / "run" / "data" / "truth.json").radius
    outer = radius > 0.7
    assert radius.min() < 0.4 and radius.max() > 1.1
    assert np.nanmedian(results[DI_NB].flux_error[outer]) < -0.3
    assert np.nanmedian(results[DI_WB].alpha_error[outer]) < -0.5
    narrow = results[DD_NB].flux_error
    scatter = np.percentile(np.abs(narrow), 90)
    assert abs(np.median(narrow)) < 0.05 and scatter > 0.1
    for mode in (HMP, SSD):
        flux, alpha = np.abs(results[mode].flux_error), np.abs(np.nan_to_num(results[mode].alpha_error, nan=9))
        assert np.percentile(flux, 90) < scatter / 5
        for ring in np.array_split(np.argsort(radius), 3):
            assert np.median(flux[ring]) < 0.02 and np.median(alpha[ring]) < 0.1
        assert 10 * results[mode].rms < results[DD_NB].rms < results[DI_NB].rms
    assert (tmp_path / "run" / "table.md").read_text() in (tmp_path / "simulation.md").read_text()
    assert len(list((tmp_path / "figures").glob("simulation-*.png"))) == 3


def test_a_wrong_docs_folder_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError):
        repeat_simulation(tmp_path / "run", reduced=True, cores=1, docs=tmp_path)

    assert not (tmp_path / "run").exists()

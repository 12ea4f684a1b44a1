"""A minor cycle in several jobs."""

import numpy as np
import pytest

from facetflow.stages.core.products.island_fits import IslandFits
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.cli import main
from facetflow.stages.deconvolve.control.minor_cycle import _MinorCycle
from support.telescope import Source, Telescope, power_law


@pytest.fixture
def telescope(tmp_path):
    """Bright sources whose sidelobes reach faint ones in other strips, and a ridge too long for one window."""
    rng = np.random.default_rng(1)
    points = [Source(*rng.uniform(8, 184, 2), power_law(10 ** rng.uniform(-1, 1.5), -0.7)) for _ in range(25)]
    ridge = [Source(x, 60 + x / 4, power_law(1, 0), width=5) for x in range(20, 170, 6)]
    return Telescope(tmp_path, [*points, *ridge], size=(192, 192), noise=1e-3)


def run_shards(telescope, files, shards, count, *flags):
    inputs = [word for word in files if not word.startswith(("--model", "--mask", "--verdict"))]
    paths = [telescope.folder / f"fits{shard}.h5" for shard in shards]
    for shard, path in zip(shards, paths):
        assert main([*inputs, *flags, f"--shard={shard}", f"--shards={count}", f"--output={path}"]) == 0
    return paths


def model_of(telescope, cycle, *words):
    assert main(words) == 0
    return Model.read(telescope.folder / f"cycle{cycle}" / "model.h5")


@pytest.mark.parametrize(("shards", "count"), [([0, 1, 2], 3), ([1], 2)], ids=["all", "one missing"])
def test_shards_give_the_model_of_one_job(telescope, monkeypatch, shards, count):
    fitted, fit, whole = [], _MinorCycle._fit, None
    monkeypatch.setattr(_MinorCycle, "_fit", lambda *arguments: fitted.append(1) or fit(*arguments))
    for cycle in range(2):  # the second starts from a model
        files = telescope.arguments(cycle, whole)
        fitted.clear()
        whole, windows = model_of(telescope, cycle, *files), len(fitted)
        paths = run_shards(telescope, files, shards, count)
        fitted.clear()
        joined = model_of(telescope, cycle, *files, "--fits", *paths)

        np.testing.assert_equal(vars(joined.sources), vars(whole.sources))
        shares = [len(IslandFits.read(path).planes[0].windows) for path in paths]
        assert sum(shares) > 0
        assert (sum(shares), len(fitted)) == (windows, 0) if len(shards) == count else sum(shares) < windows
        assert not log.record.warnings


def test_fits_made_with_other_settings_are_not_used(telescope):
    files = telescope.arguments(0)
    whole = model_of(telescope, 0, *files)
    paths = run_shards(telescope, files, [0], 1, "--deconvolve-algorithm=hogbom")

    np.testing.assert_equal(vars(model_of(telescope, 0, *files, "--fits", *paths).sources), vars(whole.sources))
    assert "their work was not used" in log.record.warnings[0]


@pytest.mark.parametrize(("flags", "reason"), [(["--shards=2"], "only --output"), (["--output=x.h5"], "either")])
def test_a_shard_writes_no_verdict(tmp_path, capsys, flags, reason):
    assert main([*Telescope(tmp_path, []).arguments(0), *flags]) == 1
    assert reason in capsys.readouterr().err

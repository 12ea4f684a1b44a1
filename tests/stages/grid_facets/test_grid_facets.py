import json

import numpy as np
import pytest

from facetflow.stages.core.gridding.kernels.planes import TileGrid
from facetflow.stages.core.gridding.prediction import Predictor
from facetflow.stages.core.products.images import Cube
from support.gridder_files import Field, stage
from support.gridding import relative_error


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    return Field(tmp_path_factory.mktemp("field"))


def test_shards_add_up_to_the_whole(field):
    assert relative_error(field.cube(shards=3), field.cube()) <= 1e-6


@pytest.mark.parametrize("sparsify", [1, 3])
def test_the_true_sky_leaves_no_residual(field, sparsify):
    thinned = f"--sparsify={sparsify}"
    residuals = field.sharded("degrid_predict", 2, *field.inputs, "--model", field.folder / "sky.txt", thinned)
    assert np.linalg.norm(field.cube("--residuals", *residuals, thinned)) <= 1e-4 * np.linalg.norm(field.cube(thinned))


def test_sparsification_keeps_its_share_of_the_weight(field):
    def weight(*flags):
        field.cube(*flags)
        return Cube.read(field.folder / "cube.h5").response.weight.sum()

    assert weight("--sparsify=4") / weight() == pytest.approx(1 / 4, rel=0.3)


def test_the_self_check_reports_the_error(field, tmp_path):
    errors = []
    for accuracy in (1e-2, 1e-5):
        words = "--output", tmp_path / "out.h5", "--record", tmp_path / "record", f"--gridder-accuracy={accuracy}"
        assert stage("grid_facets", *field.weighted, *words) == 0
        errors.append(json.loads((tmp_path / "record").read_text())["facts"]["self_check_gridding"])
    assert errors[1] <= 1e-5 < errors[0] <= 1e-2


def test_the_self_check_stops_a_gridder_that_loses_the_w_term(field, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(TileGrid, "_curvature", lambda grid: np.zeros(grid.tile.box.shape, np.float32))
    assert stage("grid_facets", *field.weighted, "--output", tmp_path / "out.h5") == 1
    assert "self-check of gridding failed" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_self_check_covers_residuals(field, tmp_path, monkeypatch, capsys):
    residuals = field.sharded("degrid_predict", 1, *field.inputs, "--model", field.folder / "sky.txt")
    monkeypatch.setattr(TileGrid, "_curvature", lambda grid: np.zeros(grid.tile.box.shape, np.float32))
    assert stage("grid_facets", *field.weighted, "--residuals", *residuals, "--output", tmp_path / "out.h5") == 1
    assert "self-check of gridding failed" in capsys.readouterr().err


def test_the_self_check_stops_a_degridder_that_is_a_little_off(field, tmp_path, monkeypatch, capsys):
    expand = Predictor._expand
    monkeypatch.setattr(
        Predictor, "_expand", lambda self, groups, sign, block: expand(self, groups, 1.001 * sign, block)
    )
    words = "--model", field.folder / "sky.txt", "--output", tmp_path / "out.h5"
    assert stage("degrid_predict", *field.inputs, *words) == 1
    assert "self-check of prediction failed" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_files_that_do_not_belong_together_are_refused(field, tmp_path, capsys):
    other = Field(tmp_path / "other", "--antennas=9", "--seed=2")
    thinned = field.sharded("degrid_predict", 1, *field.inputs, "--model", field.folder / "sky.txt", "--sparsify=2")
    for words, cause in [
        (["--weights", other.folder / "weights.h5"], "other visibility files"),
        (["--jones", other.folder / "jones.h5"], "is for"),
        (["--facets", other.folder / "facets.h5"], "other facets"),
        (["--weights", field.folder / "facets.h5"], "kind 'facets'"),
        (["--residuals", *thinned], "--sparsify 2"),
        (["--shard=1"], "Shards count from 0"),
    ]:
        assert stage("grid_facets", *field.weighted, *words, "--output", tmp_path / "out.h5") == 1
        assert cause in capsys.readouterr().err
        assert not (tmp_path / "out.h5").exists()

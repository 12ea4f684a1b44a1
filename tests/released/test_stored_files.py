"""The second promise: what a release stored still opens, whole.

Each run.tar.xz holds a config and the results folder that its release made of the sky in support/small_field.py, less
the logs, some images and the files that name a folder.
"""

import json
import shutil
import tarfile
from dataclasses import is_dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest

import facetflow
from facetflow.stages.core.products.kinds import PRODUCTS
from facetflow.stages.core.products.verdict import Verdict
from facetflow.workflow.cli import main
from facetflow.workflow.settings.config import load_config
from support.measurement_sets import get_column
from support.runs import facetflow as run_command
from support.small_field import SOURCES, write_gains, write_set

ABOUT_THE_FILE = {"kind", "format_version", "program_version", "command", "settings"}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/run.tar.xz")), ids=lambda path: path.parent.name)
def stored(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def member(value, name):
    return getattr(value, name) if is_dataclass(value) else value[name if isinstance(value, dict) else int(name)]


def assert_holds_all_of(value, group):
    for name, stored in group.attrs.items():
        if group.name != "/" or name not in ABOUT_THE_FILE:
            read = member(value, name)
            assert (json.dumps(read) if isinstance(read, tuple) else read) == stored, f"{group.name}/{name}"
    for name, node in group.items():
        if isinstance(node, h5py.Dataset):
            np.testing.assert_array_equal(member(value, name)[...], node[...], node.name)
        else:
            assert_holds_all_of(member(value, name), node)


def test_every_value_of_every_product_is_read(stored):
    kinds = set()
    for path in stored.rglob("*.h5"):
        product = facetflow.open_product(path)
        kinds.add(type(product))
        with h5py.File(path) as file:
            assert_holds_all_of(product, file)
    assert len(kinds & set(PRODUCTS)) == 10


def test_the_verdict_and_the_config_open(stored):
    verdict = Verdict.read(stored / "results/work/cycle2/assessment.json")
    summary = json.loads((stored / "results/summary.json").read_text())
    assert [cycle.peak for cycle in verdict.history] == [cycle["peak"] for cycle in summary["cycles"]]
    assert all(path.exists() for path in verdict.needed)
    options = load_config(stored / "config.yaml")
    assert (options.image.size, options.image.bands, options.solutions[0].file) == ((40, 40), 2, ("gains.h5",))


def test_the_report_of_the_folder_is_written_again(stored):
    before = json.loads((stored / "results/summary.json").read_text())
    assert main(["report", str(stored / "results")]) == 0
    after = json.loads((stored / "results/summary.json").read_text())
    for key in ("finished", "best_cycle", "stop_reason", "stages"):
        assert after[key] == before[key]


def test_the_model_predicts_and_starts_a_run_in_the_old_folder(stored):
    ms, _ = write_set(stored / "obs.ms"), write_gains(stored / "gains.h5")
    shutil.copy(stored / "results/model.h5", stored / "old.h5")
    run_command(stored, "predict", "config.yaml", "--model", "old.h5", "--column", "MODEL_DATA")
    data = get_column(ms, "DATA")
    assert np.linalg.norm(get_column(ms, "MODEL_DATA") - data) < 0.1 * np.linalg.norm(data)

    settings = ["--set", "deconvolve.initial_model=old.h5", "--set", "deconvolve.max_cycles=1"]
    run_command(stored, "run", "config.yaml", "model", *settings)
    dirty, subtracted = Verdict.read(stored / "results/work/cycle1/verdict.json").history[:2]
    assert dirty.action == "initial model"
    assert subtracted.flux == pytest.approx(sum(flux for *_, flux in SOURCES), rel=0.1)
    assert subtracted.peak < 0.1 * dirty.peak

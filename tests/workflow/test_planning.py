"""Resources, fields and progress, with no run."""

import time
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from facetflow.stages.core.runtime.errors import InternalError
from facetflow.stages.core.stage import exit_status
from facetflow.workflow.executables import IMAGING_STAGES
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.grants import Machine, count_shards, grant_resources, memory_floor
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.needs import least_memory
from facetflow.workflow.planning.plan import Plan, Run
from facetflow.workflow.running.monitor import result_lines
from facetflow.workflow.running.progress import Job, Lines
from facetflow.workflow.settings.config import parse_config
from facetflow.workflow.settings.fields import parse_fields

STAGES = [*IMAGING_STAGES, "report"]
BASE = {"ms": "a.ms", "image": {"size": 64, "cell": "1arcsec"}}


def survey(sets):
    return Findings(["a.ms"] * sets, 10**8, 10**10, 10**8, 480, 120e6, 168e6, 4, 62, 2, 45, 5e4, [])


@given(st.integers(64, 8000), st.integers(500, 4000), st.integers(1, 64), st.integers(1, 120), st.booleans())
def test_every_job_gets_its_need_within_the_budget(size, megabytes, cores, sets, cluster):
    options = parse_config(BASE, [f"image.size={size}", f"resources.memory={megabytes}MB"])
    found, machine = survey(sets), Machine(cores, cluster)
    assume(memory_floor(STAGES, options, found, machine)[0] <= machine.budget(options))
    for stage, grant in grant_resources(STAGES, options, found, machine).items():
        assert 1 <= grant.threads <= (8 if cluster else cores)
        assert least_memory(stage, options, found, grant.threads) <= grant.memory_mb * 10**6
        assert grant.memory_mb + machine.own_memory_mb <= megabytes


@given(st.integers(30 * 10**9, 31 * 10**9), st.integers(2, 32))
def test_a_job_for_each_core_fits_in_the_budget_at_once(budget, cores):
    options, machine = parse_config(BASE), Machine(cores)
    with mock.patch.object(Machine, "budget", return_value=budget):
        grant = grant_resources(["ingest"], options, survey(cores), machine)["ingest"]
    assert grant.threads == 1
    assert cores * grant.memory_mb + machine.own_memory_mb <= budget // 10**6


def test_only_a_cluster_gets_shards_unasked():
    options = parse_config(BASE, ["image.size=20000", "resources.threads=1"])
    assert count_shards(options, survey(24), Machine(32)) == 1
    assert count_shards(options, survey(24), Machine(32, cluster=True)) > 1


def test_a_field_overrides_the_shared_settings_and_set_overrides_both():
    own = {"image": {"size": 128}, "weighting.robust": "1", "solutions": {"file": "é 'x'.h5"}}
    values = BASE | {"solutions": ["a.h5", "b.h5"], "fields": {"one": own, "two": "b.ms", "a/b": "c.ms"}}
    fields = parse_fields(values, ["weighting.robust=-1"], "survey.yaml")
    one, two = fields.options["one"], fields.options["two"]
    assert (one.image.size, one.image.cell, one.weighting.robust) == ((128, 128), two.image.cell, -1)
    assert [entry.file for entry in one.solutions] == [("é 'x'.h5",)]
    assert (two.ms, two.output, len(two.solutions)) == (("b.ms",), "results/two", 2)
    assert list(fields.refused) == ["a/b"]


@pytest.mark.parametrize("key", ["output", "resources.memory"])
def test_a_field_cannot_change_what_all_share(key):
    assert "shared" in parse_fields(BASE | {"fields": {"one": {key: "1GB"}}}, [], "c.yaml").refused["one"]


def test_a_quiet_log_gets_a_line_with_the_progress(tmp_path, capsys):
    (tmp_path / "log").write_text("progress 90%\n")  # of an earlier attempt
    job = Job("grid-facets", "P1", "grid-facets, cycle 2", tmp_path / "log", [Path()])
    assert job.fraction() is None
    job.log.write_text("progress 10%\nprogress 40%\n")
    display = Lines(period=0.01, heartbeat=0.02)
    display.started(job)
    printed, deadline = "", time.monotonic() + 30
    while "left" not in printed and time.monotonic() < deadline:
        time.sleep(0.02)
        printed += capsys.readouterr().err
    display.close()
    assert "running P1: grid-facets, cycle 2 (40%, about" in printed


def test_progress_never_runs_backwards(tmp_path):
    job = Job("deconvolve", "", "deconvolve", tmp_path / "log", [])
    seen = []
    for text in ("", "progress 60%\n", "progress 60%\nprogress 10%\n", "progress 20%\n", "progress 70%\n"):
        job.log.write_text(text)
        seen.append(job.fraction())
    assert seen == [None, 0.6, 0.6, 0.6, 0.7]


def test_our_own_fault_is_told_as_ours(capsys):
    def fail():
        raise InternalError("the self-check failed.")

    assert exit_status("facetflow-grid-facets", fail) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert first == "facetflow-grid-facets: error: the self-check failed."
    assert "not in your input" in second


def test_the_last_lines_compare_the_noise_with_the_thermal_noise(tmp_path):
    files, options = Layout(tmp_path), parse_config(BASE)
    run = Run(files, Machine(1), {"": Plan(files, options, survey(1), 1, 1, {}, {}, None)}, {})
    files.report.touch()
    files.summary.write_text('{"noise": 3e-4, "thermal_noise": 2e-4, "noise_ratio": 1.5, "reduced_chi_squared": 1.02}')
    assert result_lines(run, set(), [])[0] == (
        "The noise is 0.0003 Jy/beam, 1.50 times the thermal noise of 0.0002 Jy/beam; the reduced chi-squared is 1.020."
    )
    files.summary.write_text('{"noise": 3e-4, "thermal_noise": null, "noise_ratio": null}')
    assert result_lines(run, set(), [])[0] == "The noise is 0.0003 Jy/beam."

"""Runs through the profiles for PBS, Grid Engine and LSF, on a mock scheduler whose jobs have no environment."""

import json
import os
import shutil
import signal
import subprocess
import time

import pytest
from astropy.io import fits

from facetflow.workflow.running.cluster import batch
from support import mock_scheduler
from support.runs import ENVIRONMENT, command, facetflow, image_difference, jobs_done, start

QUICKLY = ("--seconds-between-status-checks=1", "--latency-wait=5")


@pytest.fixture
def scheduler(kind, tmp_path, monkeypatch):
    folder = mock_scheduler.install(kind, tmp_path / "scheduler")
    monkeypatch.setitem(ENVIRONMENT, "PATH", f"{folder}:{os.defpath}")
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    return folder


def asked(scheduler, number):
    return json.loads((scheduler / f"{number}.json").read_text())


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.parametrize("kind", ["pbs"])
def test_a_cycle_on_a_cluster_gives_the_local_images(field, finished, resumed, scheduler, kind):
    for name in ("work/cycle2", "images"):
        shutil.rmtree(resumed / "results" / name)
    printed = facetflow(resumed, "run", field.config, "--profile", kind, *QUICKLY)
    jobs = [asked(scheduler, path.stem) for path in sorted(scheduler.glob("*.json"))]
    assert len(jobs) == len(jobs_done(printed)) - 1  # the report is made here
    assert {"degrid_predict", "grid_facets", "deconvolve", "restore"} <= {job["N"][0] for job in jobs}
    granted = json.loads((resumed / "results/work/plan.json").read_text())["grants"]["restore"]
    chunk = f"select=1:ncpus=8:mem={granted['memory_mb'] + 320}mb"
    assert jobs[-1]["l"] == [chunk, f"walltime={60 * granted['minutes']}"]
    for name in ("residual.app", "restored.int"):
        assert image_difference(resumed / "results", finished.output, name) < 1e-5
    history = "".join(fits.getheader(resumed / "results/images/restored.int.fits")["HISTORY"])
    assert "facetflow run" in history
    assert not list((resumed / "results/work/running").iterdir())


def test_a_measurement_set_is_read_with_no_environment(field, tmp_path):
    words = command("facetflow-ingest", f"--ms={field.ms}", "--output=0.h5")
    done = subprocess.run(words, cwd=tmp_path, env={}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("kind", ["sge"])
def test_a_job_that_a_killed_run_left_in_the_queue_does_nothing(field, tmp_path, scheduler, kind):
    (scheduler / "hold").touch()
    with start(tmp_path, "run", field.config, "--profile", kind, *QUICKLY) as run:
        while not (scheduler / "1.json").exists():
            assert run.poll() is None, run.stdout.read()
            time.sleep(0.1)
        os.killpg(run.pid, signal.SIGKILL)
    facetflow(tmp_path, "run", field.config, "visibilities")
    before = snapshot(tmp_path / "results/work")
    assert asked(scheduler, 1)["pe"] == ["smp", "8"]
    mock_scheduler.start_job(scheduler, 1).wait()
    assert "this job does nothing" in (tmp_path / asked(scheduler, 1)["output"]).read_text()
    assert snapshot(tmp_path / "results/work") == before


@pytest.mark.parametrize(
    ("kind", "fault", "said"), [("lsf", "break", "/absent/python"), ("pbs", "refuse", "exceeds queue resource limits")]
)
def test_a_job_that_never_reaches_its_stage_is_told_as_such(field, tmp_path, scheduler, kind, fault, said):
    (scheduler / fault).touch()
    printed = facetflow(tmp_path, "run", field.config, "--profile", kind, "--retries=0", *QUICKLY, status=1)
    message = printed.partition("facetflow-ingest: error: ")[2]
    assert "before the stage had started" in message
    assert said in message


@pytest.mark.parametrize("kind", mock_scheduler.COMMANDS)
def test_the_status_of_a_job(tmp_path, scheduler, kind, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (scheduler / "hold").touch()
    submit, query, _ = mock_scheduler.COMMANDS[kind]
    ids = []
    for code in (0, 3, 0):
        (script := tmp_path / f"exit {code}.sh").write_text(f"exit {code}")
        ids.append(batch.submit(submit, "-oo" if kind == "lsf" else "-o", "output", str(script)))
    assert batch.status(kind, ids[0]) == "running"
    for number in (1, 2):
        mock_scheduler.start_job(scheduler, number).wait()
    assert [batch.status(kind, one) for one in ids[:2]] == ["success", "failed"]

    (scheduler / "3.ended").touch()  # its node died
    assert batch.status(kind, ids[2]) == "running"  # its status may yet appear
    monkeypatch.setattr(batch, "_LATENCY", 0)
    working = (scheduler / query).read_text()
    (scheduler / query).write_text("#!/bin/sh\necho cannot connect to server >&2; exit 1")
    assert batch.status(kind, ids[2]) == "running"
    (scheduler / query).write_text(working)
    assert batch.status(kind, ids[2]) == "failed"
    assert not list((tmp_path / ".snakemake/facetflow/batch").iterdir())

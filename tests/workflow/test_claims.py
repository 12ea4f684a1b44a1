"""One run at a time, and none beside an earlier run's jobs, on a file system that has no locks."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from casacore import tables

from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.file_locks import answer_lock_calls
from facetflow.stages.core.runtime.machine import usable_threads
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.running import claims, lock
from support.runs import facetflow

# A run, or a job with a stage, on what passes for another machine.
_OWNER = """
import pathlib, subprocess, sys, time
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.running import claims
claims.BEAT, claims._machine = 0.05, lambda: "elsewhere"
own = claims.own_claim(Layout(pathlib.Path(sys.argv[1])), sys.argv[2])
claims.make_claim(own, *map(pathlib.Path, sys.argv[3:]))
stage = subprocess.Popen(["sleep", "600"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(own, stage.pid, flush=True)
time.sleep(600)
"""


@pytest.fixture
def files(tmp_path):
    yield Layout(tmp_path)
    claims.release_claims()


@contextmanager
def owner(files, kind, *needs):
    """The process, its claim and its stage's id."""
    command = [sys.executable, "-c", _OWNER, files.root, kind, *needs]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as process:
        try:
            yield process, *process.stdout.readline().split()
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def has_ended(pid):
    return claims._start_of(int(pid)) is None


def test_a_run_on_another_machine_keeps_its_folder(files):
    with owner(files, "run") as (run, claim, _):
        with pytest.raises(InputError, match=f"in use by another run .process {run.pid}"):
            lock.hold_lock(files)
        assert [str(path) for path in (files.work / "running").iterdir()] == [claim]


def test_a_silent_run_loses_its_folder_and_stops_when_it_wakes(files, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE", 0.3)
    with owner(files, "run") as (run, _, stage):
        run.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, run.pid, os.WSTOPPED)
        lock.hold_lock(files)
        run.send_signal(signal.SIGCONT)
        assert "taken over" in run.communicate(timeout=60)[1]
        assert run.returncode == 1 and has_ended(stage)


def test_a_new_run_begins_only_when_the_old_one_s_jobs_have_stopped(files):
    killed = files.work / "running" / "run-killed"
    dead_node = killed.with_name("job-on-a-dead-node")
    killed.parent.mkdir(parents=True)
    for path in (killed, dead_node):
        path.write_text("{}")
        os.utime(path, (time.time() - 3600,) * 2)
    with owner(files, "job", killed) as (job, _, stage):
        assert not has_ended(stage)
        lock.hold_lock(files)
        assert has_ended(stage)
        assert job.wait(60) == 1
    assert list(killed.parent.iterdir()) == [claims.own_claim(files, "run")]


def test_a_file_system_with_no_locks(tmp_path):
    def refuse():  # as Lustre does when it is mounted without `flock`
        assert answer_lock_calls(errno.ENOSYS, (fcntl.F_GETLK, fcntl.F_SETLK, fcntl.F_SETLKW))

    def without_locks(*words):
        return facetflow(tmp_path, *words, preexec_fn=refuse)

    probe = [sys.executable, "-c", "import fcntl; fcntl.lockf(open('probe', 'w'), fcntl.LOCK_EX)"]
    assert b"not implemented" in subprocess.run(probe, cwd=tmp_path, capture_output=True, preexec_fn=refuse).stderr
    without_locks("simulate", "--preset", "tiny", "--output", "field")
    printed = without_locks("run", "field/config.yaml", "dirty")
    printed += without_locks("predict", "field/config.yaml", "--model=field/sky.txt", "--column=M")
    assert "lock" not in printed.replace(str(tmp_path), "")
    with tables.table(str(tmp_path / "field/obs.ms"), ack=False) as table:  # with locks, as another program would
        data, model = table.getcol("DATA"), table.getcol("M")
    assert np.linalg.norm(data - model) < 0.5 * np.linalg.norm(data)


def test_a_run_inside_a_batch_job_keeps_to_its_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(os, "environ", {"NSLOTS": "4"})
    assert usable_threads() == 64
    os.environ["JOB_ID"] = "17"
    assert (usable_threads(), usable_threads(8)) == (4, 8)

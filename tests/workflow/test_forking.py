"""A forked job is, to all appearances, the command that its client was given."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from facetflow.workflow.running.forking import stage_server
from support.runs import BIN

_JOB = """
import os, sys, time
print(os.getpid(), "h5py" in sys.modules, os.getcwd(), os.environ["MARK"], sys.argv[1:], sep="|", flush=True)
time.sleep(float(sys.argv[1]))
sys.exit(3)
"""


@pytest.fixture(scope="module")
def modules(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    (folder / "job.py").write_text(_JOB)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder))
        yield


@pytest.fixture(scope="module")
def client(modules):
    with stage_server() as words:
        yield words


def start(client, folder, *words):
    """The client, and what its job says of itself."""
    command = [*client, sys.executable, "-P", "-m", "job", *words]
    process = subprocess.Popen(command, cwd=folder, env=os.environ | {"MARK": "a é"}, stdout=subprocess.PIPE, text=True)
    return process, process.stdout.readline().strip().split("|")


def test_a_fork_has_the_words_folder_environment_and_status_of_its_command(client, tmp_path):
    process, said = start(client, tmp_path, "0", "a 'b' {c}")
    with process:
        assert said[1:] == ["True", str(tmp_path), "a é", str(["0", "a 'b' {c}"])]
    assert process.returncode == 3


def test_a_stage_fails_as_its_executable_does(client, tmp_path):
    words = ["facetflow-normalize", "--facet-images=absent.h5", "--facets=absent.h5", "--output=cube.h5"]
    forked = subprocess.run([*client, *words], cwd=tmp_path, capture_output=True, env={})
    direct = subprocess.run([BIN / words[0], *words[1:]], cwd=tmp_path, capture_output=True)
    assert (forked.returncode, forked.stderr) == (1, direct.stderr)
    assert b"absent.h5" in forked.stderr


@pytest.mark.parametrize(("victim", "status"), [("client", -9), ("fork", 137), ("server", 1)])
def test_whichever_is_killed_the_job_ends_and_fails(modules, tmp_path, victim, status):
    with stage_server() as words:
        process, said = start(words, tmp_path, "600")
        fork = psutil.Process(int(said[0]))
        os.kill({"client": process.pid, "fork": fork.pid, "server": fork.ppid()}[victim], signal.SIGKILL)
        process.communicate(timeout=60)  # the pipe is open for as long as the fork lives
        assert process.returncode == status


def test_with_no_server_the_command_itself_runs(modules, tmp_path):
    with stage_server() as words:
        pass
    process, said = start(words, tmp_path, "0")
    with process:
        assert said[:2] == [str(process.pid), "False"]
    assert process.returncode == 3

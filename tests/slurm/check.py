"""Run by run.sh, in its cluster's folder. One imaging of the demo meets four faults, and must give the local images.

1. Its first job is cancelled.
2. The run is killed, while one of its jobs is suspended. It is started again.
3. That job wakes up when its work has been done by another.
4. A node dies in the middle of a gridding pass.
"""

import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

CONFIG = Path(__file__).parents[2] / "config" / "config.yaml"
RUN = ["facetflow", "run", CONFIG, "--set=deconvolve.max_cycles=1", "--set=resources.shards=2"]
ON_SLURM = [*RUN, "--set=output=cluster", "--set=resources.threads=1", "--profile=slurm", "--slurm-no-account"]
# This cluster keeps no accounts, so only squeue knows of its jobs.
ON_SLURM += ["--slurm-status-command=squeue", "--slurm-init-seconds-before-status-checks=5"]
WORK, LOGS = Path("cluster/work"), Path("cluster/logs")


def ask(*words):
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def job(number, field):
    words = ["squeue", "--noheader", "--states=all", f"--jobs={number}", f"--format={field}"]
    return subprocess.run(words, capture_output=True, text=True).stdout.strip()


def wait_for(condition, run, pause=0.2):
    while not (found := condition()):
        assert run.poll() is None, "the run has ended too soon"
        time.sleep(pause)
    return found


def node_of(log):
    return log.exists() and (started := re.match(r"started on (\S+) ", log.read_text())) and started[1]


def cancel_first_job(run):
    wait_for(lambda: job(1, "%T"), run)
    ask("scancel", "1")
    first, retry = (int(wait_for(lambda n=n: job(n, "%m"), run).removesuffix("M")) for n in (1, 2))
    assert retry == 2 * first, (first, retry)
    print(f"A cancelled job of {first} MB was tried again with {retry} MB.")


def kill_run_and_suspend_its_job(run):
    wait_for(lambda: node_of(LOGS / "ingest-0.log"), run, 0.01)
    ask("scontrol", "suspend", "2")
    run.kill()
    run.wait()
    assert job(2, "%T") == "SUSPENDED" and list(WORK.glob("running/job-*"))


def wake_job_left_behind(run):
    wait_for((WORK / "facets.record.json").exists, run)  # so the new run has made and used its own visibilities

    def state():
        return {path: path.stat().st_mtime_ns for path in [*WORK.glob("visibilities/0.*"), *LOGS.glob("ingest*")]}

    before = state()
    ask("scontrol", "resume", "2")
    wait_for(lambda: job(2, "%T") not in ("SUSPENDED", "RUNNING", "COMPLETING"), run)
    assert job(2, "%T") == "FAILED" and len(before) >= 3 and state() == before
    print("The job that a killed run left behind stopped, and changed nothing.")


def kill_node_while_gridding(run):
    log = LOGS / "grid-facets-cycle1-0of2.log"
    node = wait_for(lambda: node_of(log), run, 0.01)
    wait_for(lambda: list(WORK.glob("cycle1/.facet-images-0of2.h5.*.partial")), run, 0.005)
    os.kill(int(Path(f"{node}.pid").read_text()), signal.SIGKILL)
    time.sleep(1)
    assert not (WORK / "cycle1/facet-images-0of2.record.json").exists(), "the pass was over before the node died"
    other = wait_for(lambda: node_of(log) != node and node_of(log), run)
    assert "down" in ask("sinfo", "--noheader", f"--nodes={node}", "--format=%T")
    print(f"{node} died while it wrote its shard of a pass, and {other} made that again.")


def compare_with_local_run():
    stages = json.loads(Path("cluster/summary.json").read_text())["stages"]
    assert (stages["grid-facets"]["jobs"], stages["degrid-predict"]["jobs"]) == (4, 2), stages
    submitted = sum(stage["jobs"] for name, stage in stages.items() if name != "tessellate")
    nodes = re.findall(r"JobState=COMPLETED .*NodeList=(\S+)", Path("jobs.txt").read_text())
    assert len(nodes) == submitted and set(nodes) == {"node1", "node2"}, (submitted, nodes)
    assert not [*Path("cluster").rglob("*.partial"), *WORK.glob("running/*")]
    for name in ("dirty.app", "psf", "restored.int"):
        expected, found = (fits.getdata(f"{run}/images/{name}.fits") for run in ("local", "cluster"))
        error = np.nanmax(abs(found - expected)) / np.nanmax(abs(expected))
        print(f"{name}: differs by {error:.1e} of its peak")
        assert error <= 1e-5
    print(f"Two nodes ran {submitted} jobs, and gave the local run's images.")


if __name__ == "__main__":
    ask("facetflow", "simulate", "--preset=crowded", "--output=demo")
    ask(*RUN, "--set=output=local")
    killed = subprocess.Popen(ON_SLURM)
    cancel_first_job(killed)
    kill_run_and_suspend_its_job(killed)
    restarted = subprocess.Popen(ON_SLURM)
    wake_job_left_behind(restarted)
    kill_node_while_gridding(restarted)
    assert restarted.wait() == 0
    compare_with_local_run()

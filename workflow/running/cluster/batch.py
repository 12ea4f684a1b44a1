"""Submits and follows jobs for Snakemake's executor cluster-generic. The profiles pbs, sge and lsf call it:

    python -m facetflow.workflow.running.cluster.batch submit COMMAND... SCRIPT    prints the job's id
    python -m facetflow.workflow.running.cluster.batch status pbs|sge|lsf ID       prints running, success or failed

A job writes its own exit status to a file. The scheduler is asked only whether it still has the job, which needs none
of the accounting that many sites turn off.
"""

import os
import re
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_FOLDER = Path(".snakemake", "facetflow", "batch")
_JOB_ID = re.compile(r"^(?:Job <|Your job )?(\d[\w.@-]*)(?:>| \(|\s*$)", re.MULTILINE)
_LATENCY = 60  # seconds that a job's last file may take to be seen on this machine
_PATIENCE = 120  # seconds for the scheduler to answer


class Scheduler(NamedTuple):
    query: str  # the job's id is added
    has_ended: str  # a pattern in the answer
    is_stuck: str = r"(?!)"  # a pattern for a job that will stay in the queue and never run


SCHEDULERS = {
    "pbs": Scheduler("qstat -f", r"Unknown Job Id|Job has finished|job_state = [FC]\b", r"too many failed attempts"),
    "sge": Scheduler("qstat -j", r"jobs do not exist", r"^error reason"),
    "lsf": Scheduler("bjobs -noheader -o stat", r"is not found|^\s*(DONE|EXIT|ZOMBI)\b"),
}


def submit(*words: str) -> str:
    *command, script = words
    _FOLDER.mkdir(parents=True, exist_ok=True)
    wrapper = _FOLDER.absolute() / f"job-{os.urandom(8).hex()}.sh"
    ending = wrapper.with_suffix(".status")
    lines = [
        f"/bin/sh {shlex.quote(script)}",
        "status=$?",
        f"echo $status > {shlex.quote(str(ending))}",
        "exit $status",
    ]
    wrapper.write_text("\n".join(["#!/bin/sh", *lines, ""]), errors="surrogateescape")
    wrapper.chmod(0o755)
    # LSF hands its argument to a shell, and jobs start in the folder of their submission.
    succeeded, answer = _ask([*command, f"./{_FOLDER / wrapper.name}"], None)
    if not (succeeded and (job_ids := _JOB_ID.findall(answer))):
        wrapper.unlink()
        print(f"`{shlex.join(command)}` gave no job: {answer.strip()}")  # Snakemake shows standard output alone
        sys.exit(1)
    link = _FOLDER / job_ids[-1]
    link.unlink(missing_ok=True)
    link.symlink_to(ending.name)
    return job_ids[-1]


def status(name: str, job_id: str) -> str:
    scheduler, link = SCHEDULERS[name], _FOLDER / job_id
    ending = link.resolve()
    missed = ending.with_suffix(".missed")  # dated when the job was first found to have left without a status
    written = ending.read_text().strip() if ending.exists() else ""
    if written != "0":
        answer = _ask([*scheduler.query.split(), job_id], _PATIENCE)[1]
        if re.search(scheduler.is_stuck, answer, re.MULTILINE):
            _ask(["qdel", job_id], _PATIENCE)
            print(
                f"Job {job_id} cannot start:", *re.findall(f".*{scheduler.is_stuck}.*", answer, re.M), file=sys.stderr
            )
        elif not re.search(scheduler.has_ended, answer, re.MULTILINE):  # also while the scheduler is down
            return "running"
        elif not written:
            if not missed.exists():
                missed.write_text(str(time.time()))
            if time.time() < float(missed.read_text()) + _LATENCY:
                return "running"
    for path in (link, ending, missed, ending.with_suffix(".sh")):
        with suppress(OSError):
            path.unlink()
    return "success" if written == "0" else "failed"


def _ask(command: list[str], timeout: float | None) -> tuple[bool, str]:
    """Whether it succeeded, and all that it printed."""
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    return not done.returncode, b"\n".join([done.stderr, done.stdout]).decode(errors="replace")


if __name__ == "__main__":
    print(submit(*sys.argv[2:]) if sys.argv[1] == "submit" else status(*sys.argv[2:]))

"""Stands in for the commands of PBS, Grid Engine and LSF. Its jobs run on this machine, with an empty environment.

Beside the commands, job N has `N.json` (what was asked for), `N.pid` while it runs, and `N.ended`. A file `hold` keeps
new jobs in the queue, `refuse` turns them away, and `break` makes them fail as on a node that lacks our Python.
"""

import argparse
import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path

COMMANDS = {"pbs": ("qsub", "qstat", "qdel"), "sge": ("qsub", "qstat", "qdel"), "lsf": ("bsub", "bjobs", "bkill")}
_FLAGS = {  # and how many words follow each
    "pbs": {"-N": 1, "-S": 1, "-r": 1, "-j": 1, "-o": 1, "-l": 1},
    "sge": {"-N": 1, "-S": 1, "-r": 1, "-j": 1, "-o": 1, "-l": 1, "-pe": 2, "-terse": 0, "-cwd": 0},
    "lsf": {"-J": 1, "-oo": 1, "-n": 1, "-W": 1, "-M": 1, "-R": 1, "-rn": 0},
}
_SUBMITTED = {"pbs": "{}.server", "sge": "{}", "lsf": "Job <{}> is submitted to default queue <normal>."}
_RUNNING = {"pbs": "Job Id: {}.server\n    job_state = R", "sge": "job_number:   {}", "lsf": "RUN"}
_UNKNOWN = {
    "pbs": "qstat: Unknown Job Id {}.server",
    "sge": "Following jobs do not exist: \n{}",
    "lsf": "Job <{}> is not found",
}


def install(kind, folder):
    folder.mkdir()
    for name, action in zip(COMMANDS[kind], ("submit", "query", "cancel")):
        words = shlex.join([sys.executable, "-I", "-S", __file__, kind, str(folder), action])
        (folder / name).write_text(f'#!/bin/sh\nexec {words} "$@"\n')
        (folder / name).chmod(0o755)
    return folder


def start_job(folder, number):
    asked = json.loads((folder / f"{number}.json").read_text())
    if (folder / "break").exists():
        script = Path(asked["script"])
        script.write_text(script.read_text().replace("/bin/sh /", "/absent/python /"))
    body = '/bin/sh "$0"; : > "$1"'
    with Path(asked["output"]).open("w") as output:
        job = subprocess.Popen(
            ["/bin/sh", "-c", body, asked["script"], folder / f"{number}.ended"],
            cwd="/",
            env={},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    (folder / f"{number}.pid").write_text(str(job.pid))
    return job


def submit(kind, folder, *words):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for flag, length in _FLAGS[kind].items():
        parser.add_argument(flag, **({"nargs": length, "action": "extend"} if length else {"action": "store_true"}))
    parser.add_argument("script", type=Path)
    asked = vars(parser.parse_args(words))
    if (folder / "refuse").exists():
        sys.exit("Job exceeds queue resource limits")
    number = next(number for number in count(1) if not (folder / f"{number}.sh").exists())
    (copy := folder / f"{number}.sh").write_text(asked["script"].read_text())
    asked |= {"script": str(copy), "output": str(Path((asked.get("o") or asked["oo"])[0]).absolute())}
    (whole := folder / f"{number}.new").write_text(json.dumps(asked))
    whole.rename(folder / f"{number}.json")
    if not (folder / "hold").exists():
        start_job(folder, number)
    print(_SUBMITTED[kind].format(number))


def query(kind, folder, *words):
    number = words[-1].partition(".")[0]
    if (folder / f"{number}.ended").exists():
        sys.exit(_UNKNOWN[kind].format(number))
    print(_RUNNING[kind].format(number))


def cancel(kind, folder, *ids):
    for number in (one.partition(".")[0] for one in ids):
        with suppress(OSError):
            if not (folder / f"{number}.ended").exists():
                os.killpg(int((folder / f"{number}.pid").read_text()), signal.SIGTERM)
        (folder / f"{number}.ended").touch()


if __name__ == "__main__":
    globals()[sys.argv[3]](sys.argv[1], Path(sys.argv[2]), *sys.argv[4:])

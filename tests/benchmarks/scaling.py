"""Predicts a whole run's time on many cores, from a trace of it on one. All times are processor seconds.

Snakemake, the start of each job and whatever else is not a task count as serial, and no two jobs overlap. A phase lasts
as long as the slowest of three things: its tasks, each given to the first free thread; all its work, shared evenly;
and the time for which its tasks hold Python's lock, plus that of the thread that feeds them.
Memory bandwidth, the disk and the cost of handing the lock over are left out.
"""

import heapq
import json
import shlex
import subprocess
import sysconfig
from collections import Counter
from pathlib import Path

_HOOKS = Path(__file__).parent / "tracing"
OUTSIDE = "Snakemake and the rest"


def environment(folder, threads):
    """The variables under which a run leaves its trace in `folder`."""
    folder.mkdir(parents=True)
    compiler = shlex.split(sysconfig.get_config_var("CC"))
    subprocess.run(
        [*compiler, "-shared", "-fPIC", _HOOKS / "lock_sampler.c", "-o", folder / "lock_sampler.so"], check=True
    )
    return {"PYTHONPATH": str(_HOOKS), "TRACE_FOLDER": str(folder), "TRACE_THREADS": str(threads)}


def makespan(tasks, threads, followers=None):
    """`followers[k]` are the later tasks that wait for task k; the longest chain of those goes first."""
    followers = followers or [[]] * len(tasks)
    chain, waiting = list(tasks), Counter(task for own in followers for task in own)
    for task in reversed(range(len(tasks))):
        chain[task] += max((chain[follower] for follower in followers[task]), default=0)
    rank = [-length for length in chain] if waiting else range(len(tasks))
    ready, running, now = sorted((rank[task], task) for task in range(len(tasks)) if not waiting[task]), [], 0.0
    while ready or running:
        while ready and len(running) < threads:
            task = heapq.heappop(ready)[1]
            heapq.heappush(running, (now + tasks[task], task))
        now, done = heapq.heappop(running)
        for follower in followers[done]:
            waiting[follower] -= 1
            if not waiting[follower]:
                heapq.heappush(ready, (rank[follower], follower))
    return now


def phase_seconds(phase, cores):
    tasks, whole = phase["tasks"], phase["seconds"]
    if not tasks:
        return whole
    by_threads = Counter()
    for seconds, threads in zip(tasks, phase["threads"]):
        by_threads[threads] += seconds
    locked = sum(tasks) * phase["ticks_with_lock"] / phase["ticks"] if phase["ticks"] else sum(tasks)
    threads = min(cores, by_threads.most_common(1)[0][0])
    return max(makespan(tasks, threads, phase["followers"]), whole / cores, whole - sum(tasks) + locked)


def predicted_seconds(folder, cpu_seconds, cores):
    """By stage, for a traced run that took `cpu_seconds` in all."""
    seconds = Counter({OUTSIDE: cpu_seconds})
    for job in (json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))):
        seconds[job["stage"]] += sum(phase_seconds(phase, cores) for phase in job["phases"])
        seconds[OUTSIDE] -= sum(phase["seconds"] for phase in job["phases"])
    return seconds

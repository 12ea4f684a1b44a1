"""Predicts a whole run's time on many cores, by replaying a trace of it. All times are processor seconds.

Snakemake and whatever else is outside the stages count as serial, and no two jobs overlap. In a job, the main thread
starts tasks and waits for them as it did in the trace. Threads share the cores evenly, and queue for Python's lock.
Memory bandwidth, the disk and the cost of handing the lock over are left out.
"""

import heapq
import json
import shlex
import subprocess
import sysconfig
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

_HOOKS = Path(__file__).parent / "tracing"
OUTSIDE = "Snakemake and the rest"
_MAIN = -1


def environment(folder, threads):
    """The variables under which a run leaves its trace in `folder`."""
    folder.mkdir(parents=True)
    compiler = shlex.split(sysconfig.get_config_var("CC"))
    subprocess.run(
        [*compiler, "-shared", "-fPIC", _HOOKS / "lock_sampler.c", "-o", folder / "lock_sampler.so"], check=True
    )
    return {"PYTHONPATH": str(_HOOKS), "TRACE_FOLDER": str(folder), "TRACE_THREADS": str(threads)}


def speeds(shares, cores):
    """Of threads that need the lock for these shares of their work, as a part of full speed.

    Each waits for those that it finds at the lock. That is mean value analysis, in Schweitzer's approximation.
    """
    at_lock = shares
    for _ in range(30):
        waiting = shares * (1 + at_lock.sum() - at_lock)
        at_lock = waiting / (1 - shares + waiting)
    speed = 1 / (1 - shares + waiting)
    return speed / max(1, speed.sum() / cores, speed @ shares)


def _lock_shares(costs, kinds):
    """Short work gets few ticks or none, and then takes the share of its kind. A kind with no tick holds the lock."""
    _, ticks, locked = np.reshape(costs, (-1, 3)).T
    usual = (np.bincount(kinds, locked) + 1e-9) / (np.bincount(kinds, ticks) + 1e-9)
    return (locked + usual[kinds]) / (ticks + 1)


class Replay:
    """One job on so many cores. Of the tasks that are ready, those with the longest chain of followers go first."""

    def __init__(self, job, cores):
        self.tasks, self.steps, self.cores = job["tasks"], job["steps"], cores
        names = {pool["name"]: None for pool in job["pools"]}
        kinds = [1 + list(names).index(job["pools"][task["pool"]]["name"]) for task in self.tasks]
        costs = [one["cost"] for one in [*self.tasks, *self.steps]]
        self.shares = _lock_shares(costs, np.array(kinds + [0] * len(self.steps)))
        self.free, self.ready = [pool["threads"] for pool in job["pools"]], defaultdict(list)
        self.waiting = Counter(follower for task in self.tasks for follower in task["followers"])
        self.chain = [0.0] * len(self.tasks)
        for number, task in reversed(list(enumerate(self.tasks))):
            self.chain[number] = max((self.chain[k] + self.tasks[k]["cost"][0] for k in task["followers"]), default=0)
        self.running, self.done = {}, set()  # by task: the seconds left, and the share of them under the lock

    def seconds(self):
        """For each step."""
        return [self._step(number, step) for number, step in enumerate(self.steps)]

    def _step(self, number, step):
        self.running[_MAIN] = step["cost"][0], self.shares[len(self.tasks) + number]
        self.done.discard(_MAIN)
        seconds = self._until(_MAIN)
        for task in step.get("starts", []):
            self._release(task)
        self._fill_threads()
        return seconds + sum(map(self._until, step.get("waits", [])))

    def _release(self, task):
        if not self.waiting[task]:
            heapq.heappush(self.ready[self.tasks[task]["pool"]], (-self.chain[task], task))

    def _fill_threads(self):
        for pool, ready in self.ready.items():
            while ready and self.free[pool]:
                task = heapq.heappop(ready)[1]
                self.free[pool] -= 1
                self.running[task] = self.tasks[task]["cost"][0], self.shares[task]

    def _until(self, wanted):
        seconds = 0.0
        while wanted not in self.done:
            left, shares = np.transpose(list(self.running.values()))
            speed = speeds(shares, self.cores)
            first = int(np.argmin(left / speed))
            task, passed = list(self.running)[first], left[first] / speed[first]
            self.running = dict(zip(self.running, zip(left - passed * speed, shares)))
            del self.running[task]
            self.done.add(task)
            seconds += passed
            if task != _MAIN:
                self.free[self.tasks[task]["pool"]] += 1
                for follower in self.tasks[task]["followers"]:
                    self.waiting[follower] -= 1
                    self._release(follower)
                self._fill_threads()
        return seconds


def predicted_seconds(folder, cpu_seconds, cores):
    """By stage, for a traced run that took `cpu_seconds` in all."""
    seconds = Counter({OUTSIDE: cpu_seconds})
    for job in (json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))):
        work = sum(one["cost"][0] for one in [*job["tasks"], *job["steps"]])
        seconds[job["stage"]] += work if cores == 1 else sum(Replay(job, cores).seconds())
        seconds[OUTSIDE] -= work
    return seconds

"""With this folder on PYTHONPATH, a stage plans for TRACE_THREADS threads, but runs its tasks in turn and times them.

It writes a list of phases into TRACE_FOLDER. A phase ends wherever a set of tasks starts or ends.
"""

import ctypes
import json
import os
import sys
import time
from pathlib import Path


class Trace:
    def __init__(self, folder):
        self.sampler = ctypes.CDLL(str(folder / "lock_sampler.so"))
        self.ticks = [ctypes.c_long.in_dll(self.sampler, name) for name in ("ticks", "ticks_with_lock")]
        self.folder, self.phases, self.busy, self.began = folder, [], False, 0.0

    def start(self):
        self.sampler.start(ctypes.pythonapi.PyGILState_Check)
        self.phases, self.began = [], time.process_time()
        self.new_phase()

    def new_phase(self):
        if self.busy:  # tasks within a task count as part of it
            return
        if self.phases:
            now = time.process_time()
            self.phases[-1]["seconds"], self.began = now - self.began, now
        self.phases.append({"tasks": [], "threads": [], "ticks": 0, "ticks_with_lock": 0, "followers": None})

    def timed(self, function, task, threads):
        if self.busy:
            return function(task)
        phase, start, before = self.phases[-1], time.process_time(), [count.value for count in self.ticks]
        self.busy = True
        try:
            return function(task)
        finally:
            self.busy = False
            phase["tasks"].append(time.process_time() - start)
            phase["threads"].append(int(threads))
            for name, count, earlier in zip(("ticks", "ticks_with_lock"), self.ticks, before):
                phase[name] += count.value - earlier

    def ordered_map(self, function, tasks, threads, ahead=None):
        if threads <= 1:
            yield from map(function, tasks)
            return
        self.new_phase()
        for task in tasks:
            yield self.timed(function, task, min(threads, ahead or threads))
        self.new_phase()

    def run_in_order(self, work, followers, costs, threads):
        self.new_phase()
        for task in range(len(costs)):
            self.timed(work, task, threads)
        if not self.busy:
            self.phases[-1]["followers"] = [list(map(int, own)) for own in followers]
        self.new_phase()

    def write(self, stage):
        self.sampler.stop()
        self.new_phase()
        (self.folder / f"{os.getpid()}.json").write_text(json.dumps({"stage": stage, "phases": self.phases[:-1]}))


def install(folder, threads):
    trace = Trace(folder)
    from facetflow.stages.core.runtime import threads as module

    module.ordered_map = trace.ordered_map
    from facetflow.stages.core import stage
    from facetflow.stages.deconvolve.islands import schedule

    schedule.run_in_order = trace.run_in_order
    set_limits, exit_status = stage.Limits.__init__, stage.exit_status

    def with_many_threads(limits, *arguments, **named):
        set_limits(limits, *arguments, **named)
        object.__setattr__(limits, "threads", threads)

    def traced(program, action):
        trace.start()
        try:
            return exit_status(program, action)
        finally:
            trace.write(program.removeprefix("facetflow-"))

    stage.Limits.__init__, stage.exit_status = with_many_threads, traced


# The process of which `facetflow run` makes each stage a fork
if "TRACE_FOLDER" in os.environ and "facetflow.workflow.running.forking.server" in sys.orig_argv:
    install(Path(os.environ["TRACE_FOLDER"]), int(os.environ["TRACE_THREADS"]))

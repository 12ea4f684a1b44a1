"""With this folder on PYTHONPATH, a stage plans for TRACE_THREADS threads, and runs its tasks on the cores there are.

It writes into TRACE_FOLDER what each task cost, and the steps of its main thread: some work, after which it starts
tasks or waits for some. A cost is processor seconds, ticks of the sampler, and those of them under Python's lock.
"""

import ctypes
import json
import os
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path


class Trace:
    def __init__(self, folder):
        self.folder, self.sampler = folder, ctypes.PyDLL(str(folder / "lock_sampler.so"))
        self.pools, self.tasks, self.steps, self.last = [], [], [], [0.0, 0, 0]
        self.cores = len(os.sched_getaffinity(0))
        self.workers = ThreadPoolExecutor(self.cores)

    def spent(self, since):
        now = time.thread_time(), self.sampler.ticks(0), self.sampler.ticks(1)
        return [one - other for one, other in zip(now, since)]

    def step(self, action, tasks):
        self.steps.append({"cost": self.spent(self.last), action: list(tasks)})
        self.last = self.spent([0, 0, 0])

    def new_pool(self, threads):
        self.pools.append({"threads": int(threads), "name": ""})
        return len(self.pools) - 1

    def new_task(self, pool, function, followers=()):
        self.pools[pool]["name"] = getattr(function, "func", function).__qualname__
        self.tasks.append({"pool": pool, "cost": [0, 0, 0], "followers": list(followers)})
        return len(self.tasks) - 1

    def timed(self, task, function, *arguments):
        start = self.spent([0, 0, 0])
        try:
            return function(*arguments)
        finally:
            self.tasks[task]["cost"] = self.spent(start)

    def write(self, stage):
        self.sampler.stop()
        self.step("waits", [])
        job = {"stage": stage, "pools": self.pools, "tasks": self.tasks, "steps": self.steps}
        (self.folder / f"{os.getpid()}.json").write_text(json.dumps(job))


class Pool:
    """In place of a ThreadPoolExecutor. Tasks that a task starts are run at once, and count as part of it."""

    def __init__(self, trace, threads):
        self.trace = trace
        self.number = trace.new_pool(threads) if threading.current_thread() is threading.main_thread() else None

    def submit(self, function, *arguments):
        if self.number is None:
            (future := Future()).set_result(function(*arguments))
            return future
        task = self.trace.new_task(self.number, function)
        self.trace.step("starts", [task])
        return Awaited(self.trace, task, self.trace.workers.submit(self.trace.timed, task, function, *arguments))

    def shutdown(self, **_):
        pass


class Awaited:
    def __init__(self, trace, task, future):
        self.trace, self.task, self.future = trace, task, future

    def result(self):
        self.trace.step("waits", [self.task])
        return self.future.result()


def install(folder, threads):
    from facetflow.stages.core import stage
    from facetflow.stages.core.runtime import threads as mapping
    from facetflow.stages.deconvolve.islands import schedule

    trace = Trace(folder)
    run_in_order, set_limits, exit_status = schedule.run_in_order, stage.Limits.__init__, stage.exit_status

    def traced_in_order(work, followers, costs, threads):
        pool, first = trace.new_pool(threads), len(trace.tasks)
        tasks = [trace.new_task(pool, work, (first + int(one) for one in own)) for own in followers]
        trace.step("starts", tasks)
        in_order = followers, costs, min(threads, trace.cores)
        trace.workers.submit(run_in_order, lambda k: trace.timed(first + k, work, k), *in_order).result()
        trace.step("waits", tasks)

    def with_many_threads(limits, *arguments, **named):
        set_limits(limits, *arguments, **named)
        object.__setattr__(limits, "threads", threads)

    def traced(program, action):
        trace.sampler.start(ctypes.pythonapi.PyGILState_Check)
        try:
            return exit_status(program, action)
        finally:
            trace.write(program.removeprefix("facetflow-"))

    mapping.ThreadPoolExecutor, schedule.run_in_order = lambda threads: Pool(trace, threads), traced_in_order
    stage.Limits.__init__, stage.exit_status = with_many_threads, traced


# The process of which `facetflow run` makes each stage a fork
if "TRACE_FOLDER" in os.environ and "facetflow.workflow.running.forking.server" in sys.orig_argv:
    install(Path(os.environ["TRACE_FOLDER"]), int(os.environ["TRACE_THREADS"]))

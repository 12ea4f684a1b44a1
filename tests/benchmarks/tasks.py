"""How far a stage could use many cores: `python tasks.py RECORD.json` reruns it on one thread and times every task.

Whatever is not a task counts as serial. The prediction for N cores hands the tasks, in order, to the first free core;
it ignores memory bandwidth and the interpreter's lock.
"""

import heapq
import importlib
import json
import shlex
import sys
import time
from pathlib import Path

from facetflow.stages.core.runtime import threads

CORES = (1, 2, 16, 32)


def makespan(tasks, cores):
    free = [0.0] * cores
    for seconds in tasks:
        heapq.heapreplace(free, free[0] + seconds)
    return max(free)


def profile(record):
    maps, busy = [], []

    def timed_map(function, tasks, *_, **__):
        maps.append(durations := [])
        for task in tasks:
            start = time.perf_counter()
            busy.append(task)
            result = function(task)
            busy.pop()
            if not busy:
                durations.append(time.perf_counter() - start)
            yield result

    threads.ordered_map = timed_map
    main = importlib.import_module(f"facetflow.stages.{record['stage'].replace('-', '_')}.cli").main
    words = shlex.split(record["command"])[1:]
    words = [word if not word.startswith("--threads=") else "--threads=1" for word in words]
    start = time.perf_counter()
    assert main(words[: words.index("--record")]) == 0
    serial = time.perf_counter() - start - sum(map(sum, maps))
    return {
        "serial": serial,
        "tasks": sum(map(len, maps)),
        "longest": max((max(tasks, default=0) for tasks in maps), default=0),
        "seconds": [serial + sum(makespan(tasks, cores) for tasks in maps) for cores in CORES],
    }


if __name__ == "__main__":
    print(json.dumps(profile(json.loads(Path(sys.argv[1]).read_text()))))

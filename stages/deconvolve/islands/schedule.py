"""Tasks on threads, each after those that it depends on. So no result depends on the number of threads."""

import heapq
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Condition


def run_in_order(
    work: Callable[[int], None], followers: Sequence[Sequence[int]], costs: Sequence[float], threads: int
) -> None:
    """`followers[k]` are the later tasks that must wait for task k. The longest chain of work goes first."""
    waiting, chain = [0] * len(costs), list(costs)
    for task in reversed(range(len(costs))):
        chain[task] += max((chain[follower] for follower in followers[task]), default=0)
        for follower in followers[task]:
            waiting[follower] += 1
    ready = [(-chain[task], task) for task, count in enumerate(waiting) if not count]
    heapq.heapify(ready)
    changed, left = Condition(), len(costs)

    def serve() -> None:
        nonlocal left
        try:
            while True:
                with changed:
                    while left > 0 and not ready:
                        changed.wait()
                    if left <= 0:
                        return
                    task = heapq.heappop(ready)[1]
                work(task)
                with changed:
                    left -= 1
                    for follower in followers[task]:
                        waiting[follower] -= 1
                        if not waiting[follower]:
                            heapq.heappush(ready, (-chain[follower], follower))
                            changed.notify()
        finally:  # all is done, or this thread has failed and the others must stop
            with changed:
                left = 0
                changed.notify_all()

    with ThreadPoolExecutor(max(1, threads - 1)) as pool:
        others = [pool.submit(serve) for _ in range(min(threads, len(costs)) - 1)]
        serve()
        for other in others:
            other.result()

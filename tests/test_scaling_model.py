"""The benchmark's replay of a trace, on jobs whose time can be worked out by hand."""

import pytest
from benchmarks.scaling import Replay

TICKS = 10**6  # so many that a task's own share of the lock is all that counts


def job(serial, tasks, locked=0.0, threads=32, chained=False):
    numbers = list(range(len(tasks)))
    return {
        "pools": [{"threads": threads, "name": "work"}],
        "tasks": [
            {"pool": 0, "cost": [seconds, TICKS, locked * TICKS], "followers": numbers[k + 1 : k + 2] * chained}
            for k, seconds in enumerate(tasks)
        ],
        "steps": [{"cost": [serial, TICKS, TICKS], "starts": numbers}, {"cost": [0, 0, 0], "waits": numbers}],
    }


@pytest.mark.parametrize(
    ("traced", "cores", "seconds"),
    [
        (job(2, [1] * 32), 16, 2 + 2),
        (job(0, [1] * 32, threads=4), 32, 8),
        (job(0, [5] + [1] * 8), 32, 5),
        (job(0, [1] * 6, chained=True), 32, 6),
        (job(0, [1] * 32, locked=1), 32, 32),
    ],
    ids=["Amdahl's law", "few threads", "one long task", "a chain", "all under the lock"],
)
def test_a_replay_takes_as_long_as_its_bottleneck(traced, cores, seconds):
    assert sum(Replay(traced, cores).seconds()) == pytest.approx(seconds, rel=1e-3)


def test_two_threads_queue_for_the_lock_about_as_in_theory():
    """Two machines and one repairman, with exponential times: each is served for a share s of its own time."""
    share = 0.2
    ratio = share / (1 - share)
    idle = 1 / (1 + 2 * ratio + 2 * ratio**2)
    assert sum(Replay(job(0, [1, 1], locked=share), 2).seconds()) == pytest.approx(2 * share / (1 - idle), rel=0.02)

"""What the user sees while jobs run: bars on a terminal, plain lines in a log."""

import dataclasses
import os
import re
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from facetflow.stages.core.runtime.log import STARTED
from facetflow.workflow.planning.describe import duration

HEARTBEAT = 30  # seconds between lines, at most, in a log
_TAIL = 20_000  # bytes


@dataclasses.dataclass(eq=False)
class Job:
    stage: str
    field: str
    title: str
    log: Path
    outputs: list[Path]
    start: float = dataclasses.field(default_factory=time.monotonic)
    other_logs: list[Path] = dataclasses.field(default_factory=list)  # a scheduler's
    executor_said: str = ""  # of its failure
    furthest: float = 0.0

    def __post_init__(self) -> None:
        self._earlier = {path: _state(path) for path in (self.log, self.scheduler_log)}

    @property
    def scheduler_log(self) -> Path:
        """Where the profiles for PBS, Grid Engine and LSF put it."""
        return Path(f"{self.log}.scheduler")

    def read(self, log: Path) -> str:
        """The end of a log. Until a cluster's job starts, that of an earlier attempt is there, and counts as empty."""
        return "" if _state(log) == self._earlier.get(log) else _read_tail(log)

    def reached_stage(self) -> bool:
        said = self.read(self.log)
        return STARTED in said or len(said) > _TAIL // 2

    @property
    def label(self) -> str:
        return f"{self.field}: {self.title}" if self.field else self.title

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    def fraction(self) -> float | None:
        """The furthest that the stage has said it is. One that starts a second pass must not send its bar back."""
        reports = re.findall(r"^progress (\d+)%$", self.read(self.log), re.MULTILINE)
        self.furthest = max([self.furthest, *(int(report) / 100 for report in reports)])
        return self.furthest or None

    def time_left(self, fraction: float | None) -> str:
        return f"about {duration(self.elapsed * (1 - fraction) / fraction)} left" if fraction and fraction < 1 else ""


def _state(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (status := path.stat()).st_size, status.st_mtime_ns
    return None


def _read_tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, 2) - _TAIL))
            return file.read().decode(errors="replace")
    except OSError:
        return ""


class Lines:
    """A line when a job ends, and one for those that run whenever it has been quiet for a while."""

    def __init__(self, period: float = 1, heartbeat: float = HEARTBEAT) -> None:
        self._jobs: list[Job] = []
        self._start = self._last = time.monotonic()
        self._heartbeat = heartbeat
        self._closed = threading.Event()
        self._ticker = threading.Thread(target=self._tick, args=(period,), daemon=True)
        self._ticker.start()

    def started(self, job: Job) -> None:
        self._jobs.append(job)

    def ended(self, job: Job, outcome: str) -> None:
        self._jobs.remove(job)
        self._announce(job, outcome)

    def say(self, line: str) -> None:
        self._last = time.monotonic()
        minutes, seconds = divmod(int(self._last - self._start), 60)
        with suppress(OSError):  # a log on a full disk must not end the run
            print(f"[{minutes // 60}:{minutes % 60:02}:{seconds:02}] {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._closed.set()
        self._ticker.join()

    def _announce(self, job: Job, outcome: str) -> None:
        self.say(f"{job.label}: {outcome} after {duration(job.elapsed)}")

    def _tick(self, period: float) -> None:
        while not self._closed.wait(period):
            self._refresh()

    def _refresh(self) -> None:
        if time.monotonic() - self._last < self._heartbeat:
            return
        jobs = list(self._jobs)
        states = []
        for job in jobs[:3]:
            fraction = job.fraction()
            state = f"{fraction:.0%}, {left}" if (left := job.time_left(fraction)) else f"for {duration(job.elapsed)}"
            states.append(f"{job.label} ({state})")
        more = f" and {len(jobs) - 3} more" if len(jobs) > 3 else ""
        self.say(f"running {'; '.join(states)}{more}" if jobs else "working out the next jobs")


class Bars(Lines):
    """A bar for each running job, below the lines that stay."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        self._tasks: dict[Job, Any] = {}
        self._lock = threading.RLock()
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=24),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[left]}"),
            console=Console(file=sys.stderr),
            auto_refresh=False,
            transient=True,
        )
        self._bars.start()
        super().__init__(period=0.25)

    def started(self, job: Job) -> None:
        with self._lock:
            self._tasks[job] = self._bars.add_task(job.label, total=None, left="")

    def ended(self, job: Job, outcome: str) -> None:
        with self._lock:
            self._bars.remove_task(self._tasks.pop(job))
        if outcome != "done":
            self._announce(job, outcome)

    def say(self, line: str) -> None:
        style = "yellow" if "warning: " in line else None
        self._bars.console.print(line, style=style, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def close(self) -> None:
        super().close()
        self._bars.stop()

    def _refresh(self) -> None:
        with self._lock:
            for job, task in self._tasks.items():
                if fraction := job.fraction():
                    self._bars.update(task, total=1, completed=min(fraction, 0.99), left=job.time_left(fraction))
            self._bars.refresh()


def open_display(plain: bool) -> Lines:
    return Bars() if sys.stderr.isatty() and not plain and os.environ.get("TERM") != "dumb" else Lines()

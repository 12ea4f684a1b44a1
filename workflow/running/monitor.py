"""Follows Snakemake's jobs through its log records, and says how the run ended."""

import atexit
import json
import logging
import os
import signal
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any, Self

from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.lineage import RECORD_SUFFIX, read_record
from facetflow.workflow.planning.cycles import Step
from facetflow.workflow.planning.describe import counted, duration, free_disk, refusal_text
from facetflow.workflow.planning.plan import Run
from facetflow.workflow.running.processes import stop_descendants
from facetflow.workflow.running.progress import Job, open_display

_SNAKEMAKE = logging.getLogger("snakemake.logging")
_MINOR_RULES = ("regions", "further_result", "check", "demo_data")  # no stages; their messages are Snakemake's to show
_NEARLY_FULL = 20_000_000  # bytes
_SHOWN_LINES = 12


@dataclass
class Events:
    """The jobs that run and those that have failed, by their number."""

    running: dict[int, Job] = field(default_factory=dict)
    failed: dict[int, Job] = field(default_factory=dict)

    def take(self, record: logging.LogRecord) -> tuple[str, Job | None]:
        facts = vars(record)
        event = str(getattr(facts.get("event"), "value", ""))
        job = None
        if event == "job_info" and facts["log"] and facts["rule_name"] not in _MINOR_RULES:
            job = self.running[facts["jobid"]] = _job(facts)
        elif event == "job_finished":
            job = self.running.pop(facts["job_id"], None)
            self.failed.pop(facts["job_id"], None)
        elif event == "job_error" and (job := self.running.pop(facts["jobid"], None)):
            job.other_logs = [*map(Path, facts["log"][1:]), *[job.scheduler_log] * bool(job.read(job.scheduler_log))]
            job.executor_said = (facts.get("rule_msg") or "").partition("For further error details")[0].strip()
            self.failed[facts["jobid"]] = job
        return event, job


class Monitor:
    """While it is entered, Snakemake's messages go to logs/snakemake.log and the user sees progress."""

    def __init__(self, run: Run, chatter: bool) -> None:
        self._run, self._chatter = run, chatter
        self._events = Events()
        self._errors: list[str] = []
        self._warnings = {(name, text) for name, plan in run.plans.items() for text in plan.found.warnings}
        self._jobs_done = 0
        self._stopped_by = 0
        self._start = time.monotonic()
        self._display = open_display(plain=chatter)
        run.files.logs.mkdir(parents=True, exist_ok=True)
        self._log = run.files.log("snakemake")

    def __enter__(self) -> Self:
        self._log.write_text("")
        _SNAKEMAKE.addFilter(self._observe)
        self._catch_signals()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._display.close()

    def conclude(self, succeeded: bool, targets: list[str]) -> int:
        """Print the last words, and return the exit status."""
        run = self._run
        if self._stopped_by:
            _say("Stopped. The same command carries on from here.")
            return 128 + self._stopped_by
        failed = {job.field for job in self._events.failed.values()}
        if succeeded or failed:
            took = f"Finished in {duration(time.monotonic() - self._start)}."
            if succeeded:
                _say(took if self._jobs_done else "Nothing to do: all is up to date.")
            for line in result_lines(run, failed, targets):
                _say(line)
        lines = failure_lines(run, self._events)
        if not succeeded and not failed:
            lines += [f"facetflow: error: {error}" for error in self._errors[:1]] + [f"Log: {_shown(run, self._log)}"]
        for line in lines:
            _say(line)
        return int(not succeeded or bool(run.refused))

    def _observe(self, record: logging.LogRecord) -> bool:
        event, job = self._events.take(record)
        self._keep(record, event)
        if job and event == "job_info":
            self._catch_signals()  # Snakemake has put in its own, which waits for the running jobs
            self._display.started(job)
        elif job and event == "job_finished":
            self._jobs_done += 1
            self._display.ended(job, "done")
            self._tell_outcome(job)
        elif job and not self._stopped_by:
            self._display.ended(job, "failed")
        elif event == "error" and "At least one job" not in record.getMessage():
            self._errors.append(_plain_error(record.getMessage()))
        return self._chatter

    def _keep(self, record: logging.LogRecord, event: str) -> None:
        if record.levelno >= logging.INFO and record.msg and event != "shellcmd":
            details = [f"    {key}: {vars(record)[key]}" for key in ("reason", "shellcmd") if vars(record).get(key)]
            with suppress(OSError), self._log.open("a", errors="replace") as file:  # a full disk is the job's to report
                print(time.strftime("%H:%M:%S"), "\n".join([record.getMessage().strip(), *details]), file=file)

    def _tell_outcome(self, job: Job) -> None:
        prefix = f"{job.field}: " if job.field else ""
        with suppress(OSError, ValueError, InputError):
            for path in job.outputs:
                if path.name.endswith(RECORD_SUFFIX):
                    for warning in json.loads(path.read_text())["warnings"]:
                        if (job.field, warning) not in self._warnings:
                            self._warnings.add((job.field, warning))
                            self._display.say(f"{prefix}warning: {warning}")
                elif job.stage == "deconvolve" and job.outputs[0].suffix == ".json":
                    for line in _verdict_lines(Verdict.read(path)):
                        self._display.say(prefix + line)

    def _catch_signals(self) -> None:
        with suppress(ValueError):  # only the main thread may
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._stop)

    def _stop(self, number: int, _: FrameType | None) -> None:
        """End the jobs now, also when the signal came to this process alone."""
        if self._stopped_by:
            return
        self._stopped_by = number
        stop_descendants()
        raise KeyboardInterrupt


def explain_failures_at_exit(run: Run) -> None:
    """Under plain Snakemake: leave its messages alone, and add ours after them."""
    events = Events()
    done = []

    def observe(record: logging.LogRecord) -> bool:
        event, job = events.take(record)
        if job and event == "job_finished" and job.stage == "report":
            done.append(job)
        return True

    def explain() -> None:
        failed = {job.field for job in events.failed.values()}
        for line in [*(result_lines(run, failed, []) if done else []), *failure_lines(run, events)]:
            _say(line)
        if run.refused:  # Snakemake knows nothing of them, and would report success
            sys.stdout.flush()
            os._exit(1)

    _SNAKEMAKE.addFilter(observe)
    atexit.register(explain)


def result_lines(run: Run, failed: set[str], targets: list[str]) -> list[str]:
    lines = []
    for name, plan in run.plans.items():
        output = Path(plan.options.output)
        if name in failed:
            continue
        if plan.prediction:
            done = {"write": "is in", "add": "was added to", "subtract": "was subtracted from"}[plan.prediction.mode]
            sets = plan.found.sets[0] if len(plan.found.sets) == 1 else counted(len(plan.found.sets), "set")
            lines.append(f"The prediction {done} column {plan.prediction.column} of {sets}.")
        elif targets:
            lines.append(f"The products ({', '.join(targets)}) are in {output}")
        elif plan.files.report.exists():
            lines += [f"{name}: {line}" if name else line for line in _noise_lines(plan.files.summary)]
            image = "restored.int.fits" if plan.options.deconvolve.max_cycles else "dirty.int.fits"
            first = output / "intervals.csv" if plan.options.image.intervals else output / "images" / image
            lines.append(f"Results are in {output}: start with {output / 'report.html'} and {first}")
    return lines


def _noise_lines(summary: Path) -> list[str]:
    """How close the image came to what the data allow."""
    figures = read_record(summary)
    parts = {
        "noise": "The noise is {noise:.3g} Jy/beam",
        "noise_ratio": ", {noise_ratio:.2f} times the thermal noise of {thermal_noise:.3g} Jy/beam",
        "reduced_chi_squared": "; the reduced chi-squared is {reduced_chi_squared:.3f}",
    }
    known = "".join(part.format_map(figures) for key, part in parts.items() if figures.get(key))
    return [f"{known}."] if figures.get("noise") else []


def failure_lines(run: Run, events: Events) -> list[str]:
    lines = [f"facetflow: error: {refusal_text(name, why)}" for name, why in run.refused.items()]
    told = set()
    for job in events.failed.values():
        message = _own_message(job)
        if (job.field, message) not in told:
            told.add((job.field, message))
            where = (
                f" Its log is {_shown(run, job.log)}"
                if job.read(job.log) or not (job.other_logs or job.executor_said)
                else ""
            )
            lines.append(f"{job.label} failed.{where}")
            lines.append(_shown(run, message))
    return lines


def _own_message(job: Job) -> str:
    lines = [line for line in job.read(job.log).splitlines() if not line.startswith("progress ")]
    starts = [index for index, line in enumerate(lines) if line.startswith("facetflow") and ": error: " in line]
    if starts:
        return "\n".join(lines[starts[-1] :])
    if free_disk(job.log.parent) < _NEARLY_FULL:
        reason = "the disk is full. Free some space and run the same command again."
    elif any(line.startswith("Traceback") for line in lines):
        reason = "a fault in the program, which ends:\n" + "\n".join(lines[-_SHOWN_LINES:])
    elif not job.reached_stage():
        said = [*(line for path in job.other_logs for line in job.read(path).splitlines()), *lines, job.executor_said]
        reason = "\n".join(["its job ended before the stage had started.", *list(filter(None, said))[-_SHOWN_LINES:]])
    else:
        reason = (
            "it ended without a message, so it was probably killed for its memory or time, or lost its node. "
            "The same command carries on; if it fails again, lower resources.memory or ask the scheduler for more."
            f"\n{job.executor_said}".rstrip()
        )
    elsewhere = "".join(f"\nThe scheduler's log is {path}" for path in job.other_logs)
    return f"facetflow-{job.stage}: error: {reason}{elsewhere}"


def _job(facts: dict[str, Any]) -> Job:
    wildcards = facts["wildcards"]
    stage = facts["rule_name"].replace("_", "-").removesuffix("-column").removesuffix("-shard")
    outputs = [Path(name) for name in facts["output"]]
    details = []
    if name := wildcards.get("residual") or wildcards.get("cycle"):
        details.append(f"cycle {Step.of_residual(name).cycle}")
    if wildcards.get("sparsify", "1") != "1":
        details.append(f"one part in {wildcards['sparsify']}")
    if "ms" in wildcards:
        details.append(f"set {wildcards['ms']}")
    if wildcards.get("shard", "0of1") != "0of1":
        details.append(f"shard {wildcards['shard'].replace('of', ' of ')}")
    return Job(stage, wildcards.get("field", ""), ", ".join([stage, *details]), Path(facts["log"][0]), outputs)


def _verdict_lines(verdict: Verdict) -> list[str]:
    last = verdict.history[-1]
    thinned = f" (one part in {last.sparsify} of the data)" if last.sparsify > 1 else ""
    levels = f"peak {last.peak:.4g} Jy/beam, rms {last.rms:.4g} Jy/beam, model {last.flux:.4g} Jy"
    return [f"cycle {last.cycle}: {levels}{thinned}"] + [f"deconvolution stopped: {verdict.reason}"] * (
        not verdict.go_on
    )


def _plain_error(message: str) -> str:
    if "No rule to produce" in message:
        target = message.partition("No rule to produce ")[2].partition(" (")[0]
        return f"{target} is no target. `facetflow run --help` lists them."
    if "No space left" in message or "File too large" in message or "quota exceeded" in message:
        return f"{message.strip().splitlines()[-1]}. Free some space and run the same command again."
    return message.strip()


def _shown(run: Run, text: object) -> str:
    """With the output folder's own name, where the rules know it by a link."""
    name, plan = next(iter(run.plans.items()))
    output = Path(plan.options.output)
    return str(text).replace(str(run.files.root), str(output.parent if name else output))


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)

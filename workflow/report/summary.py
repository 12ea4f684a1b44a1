"""summary.json: what a run was asked, what it found and what it cost, gathered from the records of its jobs."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from facetflow.stages.core.options.declare import dump_options
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.version import VERSION
from facetflow.workflow.planning.cycles import Step, walk_on_disk
from facetflow.workflow.planning.layout import Layout, record_of, shard_names
from facetflow.workflow.planning.plan import Plan
from facetflow.workflow.report.totals import data_figures, distinct_statistics, largest_errors, noise_figures

_BUILDS_ON = {
    "ingest": (),
    "weigh": ("ingest",),
    "tessellate": ("ingest",),
    "compute-jones": ("tessellate",),
    "build-psf": ("weigh", "compute-jones"),
    "degrid-predict": ("deconvolve",),
    "grid-facets": ("weigh", "compute-jones", "degrid-predict"),
    "normalize": ("grid-facets",),
    "deconvolve": ("normalize", "build-psf"),
    "restore": ("normalize", "build-psf", "deconvolve"),
}


def write_summary(output: Path, finished: bool = False) -> None:
    """`finished` is the workflow's word; without it, the files are asked."""
    files = Layout(output)
    if not files.plan.exists():
        raise InputError(f"{output} holds no run: {files.plan} is missing. Name the `output` folder of a config.")
    write_text(files.summary, json.dumps(summarize(Plan.read(files), finished), indent=1) + "\n")


def summarize(plan: Plan, finished: bool) -> dict[str, Any]:
    steps = walk_on_disk(plan.files, plan.options)
    records = list(_records(plan, [step for step, _ in steps]))
    done = {path for path, _ in records}
    verdicts = [verdict for step, verdict in steps if verdict and record_of(step.verdict(plan.files)) in done]
    last = verdicts[-1] if verdicts else None
    finished = finished or (plan.files.restore_record in done and len(verdicts) == len(steps))
    without_verdict = None if plan.options.deconvolve.max_cycles else "max_cycles is 0: dirty image and PSF only"
    reason = last.reason if last else without_verdict
    stages: dict[str, dict[str, Any]] = {}
    facts: dict[str, dict[str, Any]] = {}
    for _, record in records:
        total = stages.setdefault(record["stage"], {"jobs": 0, "wall_s": 0, "cpu_s": 0, "peak_memory_bytes": 0})
        total["jobs"] += 1
        total["wall_s"] = round(total["wall_s"] + record["wall_s"], 3)
        total["cpu_s"] = round(total["cpu_s"] + record["cpu_s"], 3)
        total["peak_memory_bytes"] = max(total["peak_memory_bytes"], record["peak_memory_bytes"])
        facts.setdefault(record["stage"], {}).update(record["facts"])
    found = {key: value for key, value in asdict(plan.found).items() if key not in ("warnings", "changed_sets")}
    warnings = [*plan.found.warnings, *(warning for _, record in records for warning in record["warnings"])]
    noted = [record["facts"] for _, record in records]
    return {
        "version": VERSION,
        "finished": finished,
        "settings": dump_options(plan.options),
        "plan": found | {"shards": plan.shards},
        "cycles": [
            {key: value for key, value in asdict(cycle).items() if key not in ("cube", "model", "mask")}
            for cycle in (last.history if last else ())
        ],
        "best_cycle": last.best_cycle if last else None,
        "threshold": last.threshold if last else None,
        "stop_reason": reason if finished else None,
        **noise_figures(last.best if last else None, facts.get("restore", {})),
        "data": data_figures([record["facts"] for _, record in records if record["stage"] == "ingest"]),
        "statistics": distinct_statistics(noted),
        "warnings": list(dict.fromkeys(warnings)),
        "self_check": largest_errors(noted),
        "stages": stages,
        "facts": facts,
    }


def _records(plan: Plan, steps: list[Step]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Those of this run's jobs that have ended. One left by an earlier run is older than something it builds on."""
    newest: dict[str, int] = defaultdict(int)
    for stamp, path in dict.fromkeys(_expected_records(plan, steps)):
        stage = stamp.rstrip("-0123456789")
        settings = plan.files.settings / Path(plan.stamps[stamp]).name
        ready = max([_modified(settings), *(newest[earlier] for earlier in _BUILDS_ON[stage])])
        newest[stage] = max(newest[stage], ready, _modified(path))
        if _modified(path) >= ready:
            with suppress(OSError, ValueError):
                yield path, json.loads(path.read_text())


def _modified(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return 0


def _expected_records(plan: Plan, steps: list[Step]) -> Iterator[tuple[str, Path]]:
    """Each with its stamp's name, in the order in which they are made."""
    files, sets = plan.files, range(len(plan.found.sets))
    yield from ((f"ingest-{index}", record_of(files.visibilities(index))) for index in sets)
    yield from (("weigh", record_of(files.weights)), ("tessellate", record_of(files.facets)))
    yield from (("compute-jones", record_of(files.jones(index))) for index in sets)
    for step in steps or [Step(0)]:
        for shard in shard_names(plan.psf_shards):
            yield "build-psf", record_of(files.psfs(step.sparsify, shard))
        for stage, sharded in (("degrid-predict", files.residuals), ("grid-facets", files.facet_images)):
            pattern = record_of(sharded(step.residual, "*"))
            yield from ((stage, path) for path in sorted(pattern.parent.glob(pattern.name)))
        yield "normalize", record_of(files.cube(step.residual))
        if steps:
            yield "deconvolve", record_of(step.verdict(files))
    yield "restore", files.restore_record

"""summary.json: what a run was asked, what it found and what it cost, gathered from the records of its jobs."""

import json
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
from facetflow.workflow.report.slices import slice_totals
from facetflow.workflow.report.totals import data_figures, distinct_statistics, largest_errors, noise_figures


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
    found = {
        key: value for key, value in asdict(plan.found).items() if key not in ("warnings", "changed_sets", "slices")
    }
    warnings = [*plan.found.warnings, *(warning for _, record in records for warning in record["warnings"])]
    noted = [record["facts"] for _, record in records]
    rows = facts.get("restore-slices", {}).pop("slices", [])
    facts.get("restore-slices", {}).pop("files", None)
    summary = {
        "version": VERSION,
        "finished": finished,
        "settings": dump_options(plan.options),
        "plan": found | {"shards": plan.shards, "slices": len(plan.found.slices)},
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
    return summary | slice_totals(plan, rows, summary) if plan.found.slices else summary


def _records(plan: Plan, steps: list[Step]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Those of the jobs that have ended. A run deletes the records of outdated jobs before it starts."""
    for path in dict.fromkeys(_expected_records(plan, steps)):
        with suppress(OSError, ValueError):
            yield path, json.loads(path.read_text())


def _expected_records(plan: Plan, steps: list[Step]) -> Iterator[Path]:
    """In the order in which they are made."""
    files, sets = plan.files, range(len(plan.found.sets))
    yield from (record_of(files.visibilities(index)) for index in sets)
    image = plan.options.image
    yield from [*[record_of(files.weights)] * (not image.is_sliced), record_of(files.facets)]
    for of_set in (files.jones, *[files.subtracted] * bool(image.subtract_model), *[files.by_channel] * image.is_cube):
        yield from (record_of(of_set(index)) for index in sets)
    yield from sorted(files.work.glob(files.slices_record("*").name))
    for step in () if image.is_sliced else steps or [Step(0)]:
        yield from (record_of(files.psfs(step.sparsify, shard)) for shard in shard_names(plan.psf_shards))
        for sharded in (files.residuals, files.facet_images):
            pattern = record_of(sharded(step.residual, "*"))
            yield from sorted(pattern.parent.glob(pattern.name))
        yield record_of(files.cube(step.residual))
        if steps:
            yield from (record_of(files.island_fits(step.cycle, one)) for one in shard_names(plan.deconvolve_shards))
            yield record_of(step.verdict(files))
    yield files.restore_record

"""The results of all slices: FITS cubes, or a folder for each interval, and a table of their figures."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.stage import Limits
from facetflow.stages.restore import public as restore
from facetflow.stages.restore.cli import run_for_cube
from facetflow.workflow.planning.findings import TIME_SLACK
from facetflow.workflow.planning.plan import Plan
from facetflow.workflow.report.totals import noise_figures
from facetflow.workflow.reuse.outcomes import Outcome
from facetflow.workflow.slices.calling import Caller
from facetflow.workflow.slices.imaging import WHOLE, jones_of

Facts = dict[str, Any]
_FIGURES = (
    *("frequency_hz", "peak", "noise", "thermal_noise", "model_flux"),
    *("major_arcsec", "minor_arcsec", "angle_deg", "cycles", "stop_reason"),
)
_MOST_SPANS = 8


def deliver_slices(plan: Plan, limits: Limits) -> None:
    image, root = plan.options.image, plan.files.root
    outcomes = [_outcome(plan, number) for number in range(len(plan.found.slices))]
    inputs = {number: _inputs(plan, number, one) for number, one in enumerate(outcomes) if not one.blank_because}
    if not inputs:
        raise InputError(f"No {image.slice_noun} can be imaged. Of the first: {outcomes[0].blank_because}")
    restore.remove_earlier(root)
    if image.is_cube:
        written, facts, warnings = run_for_cube(root, inputs, plan.found.slices, plan.options, limits)
    else:
        written, facts, warnings = _deliver_intervals(plan, inputs, limits)
    rows = [
        _place(plan, number) | (_figures(inputs[number], facts[number]) if number in inputs else _blank(outcome))
        for number, outcome in enumerate(outcomes)
    ]
    written.append(_write_table(root / restore.table_name(image), rows))
    _warn(image.slice_noun, [[*_warnings(one), *warnings.get(number, ())] for number, one in enumerate(outcomes)])
    log.note(slices=rows, files=[str(path.relative_to(root)) for path in written])


def _outcome(plan: Plan, number: int) -> Outcome:
    if not (outcome := Outcome.read(files := plan.files.slice(number))):
        raise InputError(f"{files.outcome} is missing or damaged. Run the same command again.")
    return outcome


def _inputs(plan: Plan, number: int, outcome: Outcome) -> dict[str, Any]:
    """The flags of the restore stage."""
    files, shared = plan.files.slice(number), [plan.files.jones(index) for index in range(len(plan.found.sets))]
    inputs = {
        "dirty": files.cube(0),
        "psfs": [files.psfs(1, WHOLE)],
        "facets": plan.files.facets,
        "jones": jones_of(files, outcome.sets, shared, plan.options),
        "visibilities": files.visibilities(outcome.sets[0]),
        "weights": files.weights,
    }
    if not outcome.verdict:
        return inputs
    model, mask = files.model_and_mask(verdict := files.work / outcome.verdict)
    return inputs | {
        "verdict": verdict,
        "model": model,
        "mask": mask,
        "residual": files.cube(Verdict.read(verdict).best_cycle),
    }


def _deliver_intervals(
    plan: Plan, inputs: Mapping[int, dict[str, Any]], limits: Limits
) -> tuple[list[Path], dict[int, Facts], dict[int, list[str]]]:
    call, progress = Caller(plan.options, limits), log.Progress()
    written, records = [], {}
    for done, (number, files) in enumerate(inputs.items()):
        progress(done / len(inputs))
        folder = plan.files.root / restore.INTERVALS / str(number)
        records[number] = call("restore", **files, output=folder)
        written += [folder / name for name in records[number].facts["files"]]
    return written, {k: one.facts for k, one in records.items()}, {k: one.warnings for k, one in records.items()}


def _place(plan: Plan, number: int) -> Facts:
    low, high = plan.found.slices[number]
    if plan.options.image.is_cube:
        return {"plane": number, "centre_hz": (low + high) / 2}
    first, last = (
        datetime(1858, 11, 17) + timedelta(seconds=round(t, 3)) for t in (low + TIME_SLACK, high - TIME_SLACK)
    )
    utc = {"first_utc": first.isoformat(timespec="milliseconds"), "last_utc": last.isoformat(timespec="milliseconds")}
    return {"interval": number, **utc, "middle_mjd": (low + high) / 2 / 86400}


def _figures(inputs: Mapping[str, Any], restored: Facts) -> Facts:
    verdict = Verdict.read(inputs["verdict"]) if "verdict" in inputs else None
    known = restored | restored["restoring_beam"] | noise_figures(verdict.best if verdict else None, restored)
    if verdict:
        known |= {"model_flux": verdict.best.flux, "cycles": verdict.cycle, "stop_reason": verdict.reason}
    return {name: known.get(name) for name in _FIGURES}


def _blank(outcome: Outcome) -> Facts:
    return dict.fromkeys(_FIGURES) | {"stop_reason": f"Blank: {outcome.blank_because}"}


def _write_table(path: Path, rows: Sequence[Facts]) -> Path:
    table = csv.DictWriter(text := io.StringIO(), rows[0], lineterminator="\n")
    table.writeheader()
    table.writerows(rows)
    write_text(path, text.getvalue().encode(errors="replace").decode())  # a file's name need not be Unicode
    return path


def _warnings(outcome: Outcome) -> list[str]:
    """Flagged channels and times are usual, so a slice with no data gets no warning."""
    unusual = outcome.blank_because and outcome.sets
    return [*outcome.warnings, *([f"Left blank. {outcome.blank_because}"] if unusual else [])]


def _warn(noun: str, by_slice: Sequence[Sequence[str]]) -> None:
    """Warnings that differ only in their numbers are told once."""
    alike: dict[str, tuple[str, list[int]]] = {}
    for number, warnings in enumerate(by_slice):
        for warning in warnings:
            alike.setdefault(re.sub(r"-?\d[\d.e+-]*", "", warning), (warning, []))[1].append(number)
    for example, found in alike.values():
        numbers = sorted(set(found))
        several = f"s {_spans(numbers)}; in the first" if numbers[1:] else f" {numbers[0]}"
        log.warn(f"{noun.capitalize()}{several}: {example}")


def _spans(numbers: Sequence[int]) -> str:
    listed = set(numbers)
    ends = zip((k for k in numbers if k - 1 not in listed), (k for k in numbers if k + 1 not in listed))
    spans = [f"{first}-{last}" if last > first else str(first) for first, last in ends]
    return ", ".join(spans[:_MOST_SPANS]) + f" and others, {len(numbers)} in all" * (len(spans) > _MOST_SPANS)

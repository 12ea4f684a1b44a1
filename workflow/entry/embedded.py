"""A run inside another workflow, whose rules may still have to make its inputs. Its check is therefore a job."""

import json
import re
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import dump_options
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.entry.pipeline import Pipeline
from facetflow.workflow.planning.describe import refusal_text, shortages
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.grants import Grant, Machine
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.plan import Plan, Run
from facetflow.workflow.planning.slice_costs import jobs_of
from facetflow.workflow.running.launch import plan_field, stages_of, start_checks
from facetflow.workflow.settings.config import resolve_ms
from facetflow.workflow.settings.fields import Fields

_PATTERN = r"[*?\[]|\$\("  # a glob, or a name with parts to fill in
_UNPLANNED = Grant(threads=1, memory_mb=1000, minutes=30)  # shown by a dry run; a real job has the check's


class EmbeddedPipeline(Pipeline):
    """The graph of jobs comes from a provisional plan. Once the check has saved the real one, jobs get that."""

    checks_later = True

    def __init__(self, fields: Fields, machine: Machine, wait_for: list[str], in_job: bool) -> None:
        if fields.refused:
            raise InputError("\n".join(refusal_text(name, why) for name, why in fields.refused.items()))
        if "{" in str(fields.output):
            raise InputError(f"output: {fields.output} cannot hold wildcards. Use `fields`, or one module for each.")
        self.wait_for = wait_for
        self._saved: dict[str, tuple[object, Plan | None]] = {}
        self._files = {name: Layout(fields.output / name) for name in fields.options}
        self._first_saved = {name: self._saved_plan(name) for name in fields.options}
        plans = {name: self._provisional(name, options, machine, in_job) for name, options in fields.options.items()}
        super().__init__(Run(Layout(fields.output), machine, plans, {}), in_job=in_job)

    def plan(self, field: str) -> Plan:
        saved = self._saved_plan(field)
        return saved if saved and saved is not self._first_saved[field] else self.run.plans[field]

    def begin(self) -> None:
        """The check does that."""

    def needs_check(self, field: str) -> bool:
        """Never while the images are current: Snakemake overlooks all that follows a job that starts no other."""
        plan, saved, ledger = self.run.plans[field], self._first_saved[field], self.ledgers[field]
        same = saved is not None and _comparable(saved) == _comparable(plan)
        return not ledger.is_current(plan.files.restore_record) and (not same or bool(ledger.leftovers()))

    def request(self, field: str) -> str:
        """What the check's job is told."""
        plan = self.run.plans[field]
        shards = {name: getattr(plan, name) for name in ("shards", "psf_shards", "deconvolve_shards")}
        shape = {"sets": len(plan.found.sets), "shards": shards}
        return json.dumps({"options": dump_options(plan.options), "machine": asdict(self.run.machine), **shape})

    def _saved_plan(self, field: str) -> Plan | None:
        files = self._files[field]
        with suppress(OSError, ValueError, KeyError, TypeError, InputError):
            state = (status := files.plan.stat()).st_ino, status.st_mtime_ns
            if self._saved.get(field, [None])[0] != state:
                self._saved[field] = state, Plan.read(files)
            return self._saved[field][1]
        return None

    def _provisional(self, field: str, options: Options, machine: Machine, in_job: bool) -> Plan:
        files, saved = self._files[field], self._first_saved[field]
        if in_job and saved:
            return saved
        sets, stages = _named_sets(options), stages_of(options, None)
        named = [*sets, *(path for paths in user_files(options, sets).values() for path in paths)]
        if not in_job and all(Path(path).exists() for path in named):
            found, problems = start_checks(Fields(files.root, {"": options}, {}), None).result()[""]
            if found and not problems and not shortages(stages, options, found, machine):
                return plan_field(files, options, found, None, machine)
            saved = None  # the check's job will tell the problems, unless another rule has mended them by then
        # A finished run stays finished when the other workflow has cleared away its inputs.
        if saved and saved.found.sets == sets and not shortages(stages, options, saved.found, machine):
            return plan_field(files, options, replace(saved.found, changed_sets=[]), None, machine)
        unknown = Findings(sets, 0, 0, 0, 0, 0.0, 0.0, 0, 0, 0, 0, 0.0, [])
        shards, grants = options.resources.shards or 1, dict.fromkeys(jobs_of(stages, options), _UNPLANNED)
        return Plan(files, options, unknown, shards, shards, grants, {}, None)


def user_files(options: Options, sets: list[str]) -> dict[str, list[str]]:
    """The files that a config names outright, by the part of the run that reads them."""
    from facetflow.stages.core.formats.solutions.files import solution_files

    solutions = [
        path
        for index, ms in enumerate(sets)
        for path in solution_files(options.solutions, ms, index)
        if not path.is_relative_to(ms)  # killMS's, which come with their set
    ]
    facets, chosen = options.facets, options.deconvolve
    named: dict[str, list[str | Path | None]] = {
        "jones": [*solutions, *((options.beam.files or ()) if options.beam.model == "fits" else ())],
        "facets": [facets.regions, facets.directions],
        "deconvolve": [*chosen.mask_files, chosen.initial_model] if chosen.max_cycles else [],
        "subtract": [options.image.subtract_model],
    }
    return {
        part: list(dict.fromkeys(str(Path(name)) for name in names if name and not re.search(_PATTERN, str(name))))
        for part, names in named.items()
    }


def _named_sets(options: Options) -> list[str]:
    """A plain name may be of a set that is yet to be made. A glob or a list file must lead to sets that exist."""
    sets: list[Path] = []
    for entry in options.ms:
        awaited = not Path(entry).exists() and not re.search(_PATTERN, entry)
        sets += [Path(entry)] if awaited else resolve_ms([entry])
    return [str(path) for path in {path.resolve(): path for path in sets}.values()]


def _comparable(plan: Plan) -> str:
    plain = plan.plain()
    plain["found"]["changed_sets"] = []
    return json.dumps(plain)

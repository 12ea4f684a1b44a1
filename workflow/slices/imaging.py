"""A shard of the slices, each taken from its visibilities to its last major cycle."""

import hashlib
import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from facetflow.stages.core.options import Options
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Psfs
from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.core.products.weights import Weights
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.lineage import read_record, record_of
from facetflow.stages.core.stage import Limits
from facetflow.workflow.planning.cycles import Step, obsolete_files, step_after
from facetflow.workflow.planning.layout import SliceLayout
from facetflow.workflow.planning.plan import Plan
from facetflow.workflow.planning.slice_costs import has_own_jones, options_of_slice
from facetflow.workflow.report.totals import largest_errors
from facetflow.workflow.reuse.outcomes import Outcome
from facetflow.workflow.slices.calling import Caller, own_record
from facetflow.workflow.slices.cutting import Channels, Times
from facetflow.workflow.slices.masks import PlaneMasks

WHOLE = "0of1"  # a slice's passes are not sharded


@dataclass(frozen=True)
class Shared:
    """The files that all slices are made from."""

    visibilities: Sequence[Path]
    jones: Sequence[Path]
    facets: Path


class _NothingToImageError(Exception):
    """The slice stays blank, and the others go on."""


def image_shard(plan: Plan, shared: Shared, shard: int, shards: int, limits: Limits) -> None:
    """Neighbouring slices go to different shards, since those with a line or a flare take far longer than the rest."""
    options, progress = options_of_slice(plan.options), log.Progress()
    sources = [(Channels if plan.options.image.is_cube else Times)(path) for path in shared.visibilities]
    makers = [
        read_record(record_of(path)).get("lineage", {}).get("id")
        for path in (*shared.visibilities, *shared.jones, shared.facets)
    ]
    has_masks = options.image.is_cube and options.deconvolve.max_cycles
    masks = PlaneMasks(options.deconvolve, Facets.read(shared.facets).grid) if has_masks else None
    numbers = range(shard, len(plan.found.slices), shards)
    for done, number in enumerate(numbers):
        progress(done / len(numbers))
        files, edges = plan.files.slice(number), plan.found.slices[number]
        key = hashlib.sha256(json.dumps([plan.signatures["each-slice"], makers, edges]).encode()).hexdigest()
        if (earlier := Outcome.read(files)) and earlier.key == key and earlier.is_whole(files):
            continue
        files.outcome.unlink(missing_ok=True)
        shutil.rmtree(files.work, ignore_errors=True)
        sets = []
        for index, source in enumerate(sources):
            if part := source.between(*edges):
                part.write(files.visibilities(index))
                sets.append(index)
        cleaning = masks.options_for(edges[0], edges[1], files.work) if masks and sets else options.deconvolve
        call = Caller(replace(options, deconvolve=cleaning or replace(options.deconvolve, mask="auto")), limits)
        try:
            verdict = _Slice(files, sets, shared, call, plan.options).image(may_clean=bool(cleaning))
            outcome = Outcome(key, sets=sets, verdict=verdict)
        except _NothingToImageError as reason:
            shutil.rmtree(files.work, ignore_errors=True)
            outcome = Outcome(key, blank_because=str(reason))
        except InputError as error:
            raise InputError(f"{plan.options.image.slice_noun} {number}: {error}") from None
        _with_records(outcome, call).write(files)
        log.logger.info("%s %d: %s", plan.options.image.slice_noun, number, outcome.blank_because or "done")


def jones_of(files: SliceLayout, sets: Sequence[int], shared: Sequence[Path], options: Options) -> list[Path]:
    return [files.jones(index) if has_own_jones(options) else shared[index] for index in sets]


class _Slice:
    def __init__(self, files: SliceLayout, sets: list[int], shared: Shared, call: Caller, whole_run: Options) -> None:
        self._files, self._sets, self._facets, self._call = files, sets, shared.facets, call
        self._visibilities = [files.visibilities(index) for index in sets]
        self._jones, self._makes_jones = jones_of(files, sets, shared.jones, whole_run), has_own_jones(whole_run)
        self._data = {"visibilities": self._visibilities, "jones": self._jones, "facets": shared.facets}

    def image(self, may_clean: bool) -> str:
        """Returns the last verdict's name, if it was deconvolved."""
        files, call = self._files, self._call
        if not self._sets:
            raise _NothingToImageError("it has no unflagged sample")
        weighing = self._or_blank("weigh", visibilities=self._visibilities, output=files.weights)
        for index, visibilities, jones in zip(self._sets, self._visibilities, self._jones) if self._makes_jones else ():
            call("compute-jones", visibilities=visibilities, facets=self._facets, output=jones, index=index)
        self._grid(Step(0), [])
        last = self._deconvolve(may_clean) if call.options.deconvolve.max_cycles else None
        self._keep_what_restore_reads(last, weighing)
        return str(last.relative_to(files.work)) if last else ""

    def _or_blank(self, name: str, **files: object) -> log.Record:
        """These stages refuse data that get no weight or have no solution, as some slices of any run may."""
        try:
            return self._call(name, **files)
        except InputError as error:
            raise _NothingToImageError(str(error).replace(f" of {self._files.facet_images(0, WHOLE)}", "")) from None

    def _grid(self, step: Step, residuals: list[Path]) -> None:
        files, weighted = self._files, self._data | {"weights": self._files.weights, "sparsify": step.sparsify}
        images = files.facet_images(step.residual, WHOLE)
        self._call("grid-facets", **weighted, residuals=residuals, output=images)
        normalize = self._call if step.cycle else self._or_blank
        normalize("normalize", facet_images=[images], facets=self._facets, output=files.cube(step.residual))
        if not (psfs := files.psfs(step.sparsify, WHOLE)).exists():
            self._call("build-psf", **weighted, output=psfs)
        for path in (images, *residuals):
            path.unlink()

    def _deconvolve(self, may_clean: bool) -> Path:
        files, step, previous = self._files, Step(0, kind="verdict" if may_clean else "assessment"), None
        while True:
            model, mask = files.model_and_mask(path := step.verdict(files))
            self._call(
                "deconvolve",
                cube=files.cube(step.residual),
                psfs=[files.psfs(step.sparsify, WHOLE)],
                facets=self._facets,
                jones=self._jones,
                previous=previous,
                assess_only=step.kind == "assessment",
                verdict=path,
                model=model,
                mask=mask,
            )
            verdict = Verdict.read(path)
            if not may_clean:
                replace(verdict, reason="The mask is empty in this plane.").write(path)
            if not verdict.go_on or step.kind == "assessment":
                return path
            step, previous = step_after(verdict, self._call.options), path
            for obsolete in obsolete_files(files, step):
                obsolete.unlink()
            residuals = files.residuals(step.residual, WHOLE)
            self._call("degrid-predict", **self._data, model=[model], sparsify=step.sparsify, output=residuals)
            self._grid(step, [residuals])

    def _keep_what_restore_reads(self, last: Path | None, weighing: log.Record) -> None:
        """Thousands of slices wait on the disk for restore, which takes only names and settings from the data."""
        files, psfs = self._files, self._files.psfs(1, WHOLE)
        kept = [self._visibilities[0], files.weights, psfs, files.cube(0), *self._jones]
        if last:
            kept += [last, *files.model_and_mask(last), files.cube(Verdict.read(last).best_cycle)]
        for path in [path for path in files.work.rglob("*") if path.is_file() and path not in kept]:
            path.unlink()
        replace(Visibilities.read(kept[0]), blocks=[]).write(kept[0])
        with own_record("weigh", weighing.settings):
            replace(Weights.read(files.weights), blocks=[]).write(files.weights)
        if (central := (made := Psfs.read(psfs)).central) is not None and central[...].any():
            replace(made, psfs=[], outliers=()).write(psfs)


def _with_records(outcome: Outcome, call: Caller) -> Outcome:
    costs: dict[str, dict[str, float]] = {}
    for record in call.records:
        total = costs.setdefault(record.stage, {"calls": 0, "wall_s": 0, "cpu_s": 0})
        for name, amount in ("calls", 1), ("wall_s", record.wall_s), ("cpu_s", record.cpu_s):
            total[name] += amount
    errors = largest_errors([record.facts for record in call.records])
    return replace(outcome, warnings=call.warnings, costs=costs, self_checks=errors)

"""Which jobs of earlier runs are still current. Finding that out changes no file.

A job is current if its record has the signature that the plan gives, its products are as it wrote them, and every job
that it built on is current. A product that has been deleted leaves its job current: it is made again if it is needed.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.runtime.lineage import RECORD_SUFFIX, WHOLLY_SUMMED_BYTES, checksum, read_record, record_of
from facetflow.stages.restore.public import result_names
from facetflow.workflow.planning.cycles import Step, walk
from facetflow.workflow.planning.layout import Layout, benchmark_of, shard_names
from facetflow.workflow.planning.plan import Plan
from facetflow.workflow.planning.slice_costs import has_own_jones
from facetflow.workflow.reuse.outcomes import Outcome
from facetflow.workflow.reuse.signatures import PLACE_MARK


@dataclass(frozen=True)
class FinishedJob:
    record: Path
    stage: str
    id: str
    signature: str
    builds_on: list[str]
    products: dict[Path, dict[str, int]]  # beside the record, with their sizes, inodes and checksums
    results: list[Path]  # in the output folder. They are the user's to change

    def files(self) -> list[Path]:
        """Those that exist, in the order of their writing."""
        paths = [*self.products, *self.results, self.record, benchmark_of(self.record)]
        return [path for path in paths if path.exists()]


class Ledger:
    """`current` holds the jobs by their records, each after those that it builds on."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.files = plan, plan.files
        self.damaged: list[Path] = []
        records = [] if plan.prediction else self.work_files(f"*{RECORD_SUFFIX}")  # a prediction always runs in full
        jobs = [job for path in records if (job := self._read(path)) and self._is_wanted(job) and self._is_whole(job)]
        self.current = _founded(jobs)
        self._drop(self._moved_sets())
        self._drop(self._verdicts_without_files())
        self._drop(self._shards_without_slices())

    def is_current(self, product: Path) -> bool:
        return record_of(product) in self.current

    def verdict(self, step: Step) -> Verdict | None:
        path = step.verdict(self.files)
        return Verdict.read(path) if self.is_current(path) else None

    @property
    def regions_are_current(self) -> bool:
        made, copy = self.files.facet_regions, self.files.regions
        return self.is_current(made) and made.exists() and copy.exists() and made.read_bytes() == copy.read_bytes()

    def shards_restored(self) -> list[Path]:
        """The records of the jobs that imaged the slices of the current results; none if those are outdated."""
        used = restored.builds_on if (restored := self.current.get(self.files.restore_record)) else []
        return [record for record, job in self.current.items() if job.stage == "image-slices" and job.id in used]

    def work_files(self, pattern: str) -> list[Path]:
        """Not those of a prediction beside an imaging run, nor those of single slices, which their jobs look after."""
        apart = Layout(self.files.root, predicts=True).work, self.files.slices
        folders = [folder for folder in self.files.work.glob("*/") if folder not in apart]
        return sorted([*self.files.work.glob(pattern), *(path for folder in folders for path in folder.rglob(pattern))])

    def leftovers(self) -> list[Path]:
        """The files in the work folder that jobs wrote, but no current job."""
        kept = {path for job in self.current.values() for path in job.files()}
        kinds = ("*.h5", "verdict.json", "assessment.json", "facets.reg", f"*{RECORD_SUFFIX}", "*.benchmark.tsv")
        return [path for path in self.work_files("*") if path not in kept and any(map(path.match, kinds))]

    def outdated_results(self) -> list[Path]:
        """They stay in the output folder until they are replaced."""
        files = self.files
        if files.predicts:
            return []
        paths = [] if self.regions_are_current else [files.regions]
        if not self.is_current(files.restore_record):
            paths += [*files.root.glob("images/*.fits"), *files.root.glob("sources*.txt"), files.root / "model.h5"]
            paths += [files.root / name for name in result_names(self._plan.options)]
        if not self.is_current(files.report_record):
            paths += [files.summary, files.report]
        return [path for path in paths if path.exists()]

    def times_mislead(self) -> bool:
        """Whether file times would make Snakemake repeat current work, as after a copy or with a clock that is off."""
        newest_product: dict[str, int] = {}
        now = time.time_ns()
        for job in self.current.values():
            times = {path: path.stat().st_mtime_ns for path in job.files()}
            newest_input = max((newest_product[earlier] for earlier in job.builds_on), default=0)
            if min(times.values()) < newest_input or max(times.values()) > now:
                return True
            newest_product[job.id] = max(times.values())
        return False

    def _read(self, path: Path) -> FinishedJob | None:
        record: dict[str, Any] = read_record(path)
        try:
            lineage = record["lineage"]
            # Ingest's fingerprint is no product: nothing is made from it.
            products = {
                path.with_name(name): facts
                for name, facts in lineage["products"].items()
                if not name.endswith(".fingerprint.json")
            }
            delivers = path in (self.files.restore_record, self.files.report_record)
            results = [self.files.root / name for name in record["facts"]["files"]] if delivers else []
            return FinishedJob(
                path, record["stage"], lineage["id"], lineage["signature"], lineage["builds_on"], products, results
            )
        except (KeyError, TypeError, AttributeError):
            return None

    def _is_wanted(self, job: FinishedJob) -> bool:
        if job.stage != "ingest":
            return job.signature == self._plan.signatures.get(job.stage)
        index = job.record.name.partition(".")[0]
        wanted = self._plan.signatures.get(f"ingest-{index}", "")
        same_settings = job.signature.partition(PLACE_MARK)[0] == wanted.partition(PLACE_MARK)[0]
        return same_settings and int(index) not in self._plan.found.changed_sets

    def _is_whole(self, job: FinishedJob) -> bool:
        recorded = job.record.stat().st_mtime_ns
        damaged = [path for path, facts in job.products.items() if path.exists() and _differs(path, facts, recorded)]
        self.damaged += damaged
        verdicts = [path for path in job.products if job.stage == "deconvolve" and path.suffix == ".json"]
        return not damaged and all(path.exists() for path in [*job.results, *verdicts])

    def _drop(self, records: Iterable[Path]) -> None:
        dropped = set(records)
        self.current = _founded([job for record, job in self.current.items() if record not in dropped])

    def _moved_sets(self) -> list[Path]:
        """Solutions and beams are looked up where ingest found the set, so making them again needs its new place."""
        plan, files, sets = self._plan, self.files, range(len(self._plan.found.sets))
        needed = [files.facets, *map(files.jones, sets)]
        needed += map(files.subtracted, sets) if plan.options.image.subtract_model else []
        needed += [files.restore_record] * has_own_jones(plan.options)
        made = all(self.is_current(path) and path.exists() for path in needed)
        if made or not (plan.options.solutions or plan.options.beam.model != "none"):
            return []
        jobs = {index: self.current.get(record_of(files.visibilities(index))) for index in sets}
        return [
            job.record for index, job in jobs.items() if job and job.signature != plan.signatures[f"ingest-{index}"]
        ]

    def _verdicts_without_files(self) -> list[Path]:
        """The records of the verdicts after the last one that still has all its files.

        Snakemake would make a missing file again, but then every later cycle too, on verdicts that it has already read.
        """
        plan, files, sets = self._plan, self.files, range(len(self._plan.found.sets))

        def psfs(step: Step) -> list[Path]:
            return [files.psfs(step.sparsify, shard) for shard in shard_names(plan.psf_shards)]

        steps = list(walk(plan.options, self.verdict))
        judged = [(step, verdict) for step, verdict in steps if verdict]
        to_restore = [files.facets, files.weights, files.visibilities(0), *map(files.jones, sets), *psfs(Step(0))]
        to_go_on = [*to_restore, *map(files.visibilities, sets)]
        to_go_on += map(files.subtracted, sets) if plan.options.image.subtract_model else []
        to_go_on += [path for step, _ in judged for path in psfs(step)]
        dropped = []
        for index, (step, verdict) in reversed(list(enumerate(judged))):
            if all(path.exists() for path in [*(to_restore if index == len(steps) - 1 else to_go_on), *verdict.needed]):
                break
            dropped.append(record_of(step.verdict(files)))
        return dropped

    def _shards_without_slices(self) -> list[Path]:
        """Their jobs then run again, and make only the slices that are missing or damaged."""
        shards = [record for record, job in self.current.items() if job.stage == "image-slices"]
        if not shards or self.is_current(self.files.restore_record):
            return []
        slices = map(self.files.slice, range(len(self._plan.found.slices)))
        return [] if all((outcome := Outcome.read(one)) and outcome.is_whole(one) for one in slices) else shards


def _differs(product: Path, facts: dict[str, int], recorded_ns: int) -> bool:
    status = product.stat()
    if status.st_size != facts["size"]:
        return True
    if status.st_ino == facts["inode"]:  # the very file, and no copy
        if status.st_mtime_ns <= recorded_ns:
            return False
        if status.st_size > WHOLLY_SUMMED_BYTES and status.st_mtime_ns <= status.st_ctime_ns:
            return True  # written to since, perhaps where the checksum does not look
    return checksum(product) != facts["checksum"]


def _founded(jobs: list[FinishedJob]) -> dict[Path, FinishedJob]:
    """The jobs that build on these jobs alone, each after those that it builds on."""
    founded: dict[str, FinishedJob] = {}
    while ready := [job for job in jobs if job.id not in founded and all(key in founded for key in job.builds_on)]:
        founded |= {job.id: job for job in ready}
    return {job.record: job for job in founded.values()}

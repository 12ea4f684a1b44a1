"""The threads, memory and time that each stage's jobs are given."""

import math
from dataclasses import dataclass

from facetflow.stages.core.options import Options
from facetflow.stages.core.runtime.machine import granted_memory, memory_budget
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.needs import least_memory
from facetflow.workflow.planning.slice_costs import PER_SET, job_seconds, jobs_of

# Snakemake and the shells that it starts. A cluster job runs two Snakemake processes round the stage.
OWN_MEMORY_MB = 160
CLUSTER_THREADS = 8
_SPARE, _SPARE_PER_THREAD = 1e9, 3e8  # bytes beyond its need that a cluster job can put to use
_SHARD_SECONDS = 600
_SECONDS_PER_THREAD = 10  # of one slice's work; with less, more threads would mostly wait
_MOST_AUTO_SHARDS = 64
_SHARDED = ("build-psf", "grid-facets", "degrid-predict", "image-slices")


@dataclass(frozen=True)
class Machine:
    cores: int  # of this machine; a cluster's jobs have their own
    cluster: bool = False
    memory: int | None = None  # bytes, if Snakemake was given a limit

    def budget(self, options: Options) -> int | None:
        """Bytes for the run, or for one job of a cluster; None where a cluster's jobs may ask for what they need."""
        setting = int(options.resources.memory or 0) or None
        if self.cluster:
            return setting
        return min(memory_budget(setting), granted_memory(), self.memory or granted_memory())

    def threads(self, options: Options) -> int:
        if self.cluster:
            return options.resources.threads or CLUSTER_THREADS
        return min(options.resources.threads or self.cores, self.cores)

    @property
    def own_memory_mb(self) -> int:
        return OWN_MEMORY_MB * (2 if self.cluster else 1)


@dataclass(frozen=True)
class Grant:
    threads: int
    memory_mb: int  # for the stage's own process
    minutes: int


def count_shards(options: Options, found: Findings, machine: Machine) -> int:
    if found.slices:
        return min(options.resources.shards or _shards_of_slices(options, found, machine), len(found.slices))
    return options.resources.shards or _auto_shards("grid-facets", options, found, machine)


def count_deconvolve_shards(options: Options, found: Findings, machine: Machine) -> int:
    return (
        1
        if found.slices
        else options.resources.deconvolve_shards or _auto_shards("deconvolve", options, found, machine)
    )


def _auto_shards(stage: str, options: Options, found: Findings, machine: Machine) -> int:
    seconds = job_seconds(stage, options, found) / machine.threads(options)
    return min(math.ceil(seconds / _SHARD_SECONDS), _MOST_AUTO_SHARDS) if machine.cluster else 1


def _shards_of_slices(options: Options, found: Findings, machine: Machine) -> int:
    """Slices side by side use the cores better than threads within one, as far as the memory holds them."""
    if machine.cluster:
        seconds = job_seconds("image-slices", options, found) / _useful_threads("image-slices", options, found, machine)
        return min(math.ceil(seconds / _SHARD_SECONDS), _MOST_AUTO_SHARDS)
    pool = (machine.budget(options) or 0) - (machine.own_memory_mb + 1) * 10**6
    return max(1, min(machine.cores, pool // least_memory("image-slices", options, found, 1)))


def memory_floor(stages: list[str], options: Options, found: Findings, machine: Machine) -> tuple[int, str]:
    """The least budget in bytes, and the stage that sets it."""
    need, stage = max((least_memory(stage, options, found, 1), stage) for stage in jobs_of(stages, options))
    return need + (machine.own_memory_mb + 2) * 10**6, stage


def grant_resources(stages: list[str], options: Options, found: Findings, machine: Machine) -> dict[str, Grant]:
    """A job gets the share of the memory that it has of the cores, so that jobs can overlap within the budget."""
    budget = machine.budget(options)
    pool = budget - (machine.own_memory_mb + 1) * 10**6 if budget else math.inf
    shards = count_shards(options, found, machine)
    grants = {}
    for stage in jobs_of(stages, options):
        wanted = threads = _useful_threads(stage, options, found, machine)
        while (need := least_memory(stage, options, found, threads)) > pool:
            threads -= 1
        ample = pool * wanted / machine.cores
        if stage == "image-slices":
            ample = pool / min(shards, machine.cores)
        if machine.cluster:
            ample = need + max(need, _SPARE + threads * _SPARE_PER_THREAD)
        jobs = shards if stage in _SHARDED else len(found.sets) if stage in PER_SET else 1
        seconds = job_seconds(stage, options, found) / jobs / threads
        megabytes = max(math.ceil(need / 1e6), int(min(ample, pool) / 1e6))  # shares rounded up would not fit together
        grants[stage] = Grant(threads, megabytes, 30 + math.ceil(5 * seconds / 60))
    return grants


def _useful_threads(stage: str, options: Options, found: Findings, machine: Machine) -> int:
    threads = machine.threads(options)
    if stage == "tessellate" or (stage == "compute-jones" and options.beam.model == "none"):
        return 1
    if stage == "image-slices" and machine.cluster:
        return options.resources.threads or _threads_for_slice(options, found)
    if stage == "image-slices":
        return max(1, min(threads, machine.cores // count_shards(options, found, machine)))
    if machine.cluster:
        return 1 if stage == "report" else threads
    if stage in PER_SET:
        return max(1, min(threads, machine.cores // len(found.sets)))
    if stage == "weigh":  # leaves a core for tessellate and compute-jones, which can run meanwhile
        return max(1, min(threads, machine.cores - 1))
    return threads


def _threads_for_slice(options: Options, found: Findings) -> int:
    seconds = job_seconds("image-slices", options, found) / max(1, len(found.slices))
    return min(math.ceil(seconds / _SECONDS_PER_THREAD), CLUSTER_THREADS)

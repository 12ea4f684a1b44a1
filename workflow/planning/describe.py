"""The plan of a run, in words."""

import math
import shutil
from pathlib import Path

from facetflow.stages.core.options import Options
from facetflow.stages.core.parsing.quantities import format_bytes
from facetflow.stages.core.runtime.machine import granted_memory
from facetflow.workflow.planning import costs
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.grants import Machine, count_shards, memory_floor
from facetflow.workflow.planning.layout import Layout

_ARCSEC = math.pi / 648000
_CYCLE = ["deconvolve", "degrid-predict", "grid-facets", "normalize"]

_MOST_SHOWN = 40  # problems


def plan_lines(stages: list[str], options: Options, found: Findings, machine: Machine) -> list[str]:
    width, height = options.image.size
    cell, resolution = options.image.cell, 1 / max(found.longest_uv, 1e-9)
    budget = machine.budget(options)
    floor, neediest = memory_floor(stages, options, found, machine)
    shards = count_shards(options, found, machine)
    threads = machine.threads(options)
    columns = f"{' and '.join(found.columns)} of " if found.columns and "restore" in stages else ""
    rows = {
        "Data": f"{columns}{counted(len(found.sets), 'Measurement Set')}, {found.antennas} antennas, "
        f"{found.samples:,} samples, {counted(found.channels, 'channel')} from {found.lowest_frequency / 1e6:.6g} to "
        f"{found.highest_frequency / 1e6:.6g} MHz",
        "Image": f"{width} x {height} pixels of {angle(cell)} ({angle(cell * max(width, height))} across), "
        f"Stokes {options.image.stokes}, {counted(found.bands, 'band')}, {counted(found.facets, 'facet')}",
        "Resolution": f"{angle(resolution)} at the longest baseline, which is {resolution / cell:.3g} pixels",
        "Jobs": f"{counted(threads, 'thread')}, {counted(shards, 'shard')}" + " on a cluster" * machine.cluster,
        "Memory": f"at least {format_bytes(floor)} (for {neediest})"
        + (f"; the budget is {format_bytes(budget)}" if budget else ""),
    }
    if "restore" in stages:
        cores = threads * (shards if machine.cluster else 1)
        dirty = [stage for stage in stages if stage not in ("deconvolve", "degrid-predict")]
        rows["Disk"] = (
            f"about {format_bytes(costs.disk_bytes(options, found))} in {options.output}, "
            f"where {format_bytes(free_disk(Path(options.output)))} are free"
        )
        rows["Time"] = f"roughly {duration(costs.wall_seconds(dirty, options, found, cores))} for the dirty image"
        if options.deconvolve.max_cycles:
            rows["Time"] += (
                f", and {duration(costs.wall_seconds(_CYCLE, options, found, cores))} for each of "
                f"at most {counted(options.deconvolve.max_cycles, 'major cycle')}"
            )
    return [f"{name:<11} {text}" for name, text in rows.items()]


def shortages(stages: list[str], options: Options, found: Findings, machine: Machine) -> list[str]:
    """Why the run cannot fit in the memory or on the disk."""
    problems = []
    budget = machine.budget(options)
    floor, neediest = memory_floor(stages, options, found, machine)
    if budget and budget < floor:
        megabytes = 10 * math.ceil(floor / 1e7)
        remedy = f"Set resources.memory to {megabytes}MB or more"
        if not machine.cluster and floor > (granted := min(granted_memory(), machine.memory or floor)):
            remedy = f"Only {format_bytes(granted)} are granted here. Ask for more"
        problems.append(
            f"resources.memory: {format_bytes(budget)} is too little; this run needs at least {megabytes} MB, "
            f"for {neediest}. {remedy}, or lower image.size or image.bands."
        )
    output = Path(options.output)
    needed, free = costs.disk_bytes(options, found), free_disk(output)
    # The estimate is generous, so only a clear shortage is refused. A run that has begun holds part of it already.
    if "restore" in stages and needed > 2 * free and not Layout(output).plan.exists():
        problems.append(
            f"output: this run needs about {format_bytes(needed)} of disk, but {output} has {format_bytes(free)} free. "
            "Free some space, choose another output, or lower image.size."
        )
    return problems


def free_disk(folder: Path) -> int:
    folder = folder.absolute()
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def angle(radians: float) -> str:
    arcsec = radians / _ARCSEC
    if arcsec >= 3600:
        return f"{arcsec / 3600:.3g} deg"
    return f"{arcsec / 60:.3g} arcmin" if arcsec >= 120 else f"{arcsec:.3g} arcsec"


def refusal_text(field: str, why: str) -> str:
    lines = why.split("\n")
    if len(lines) > 1:
        more = [f"... and {len(lines) - _MOST_SHOWN} more."] * (len(lines) > _MOST_SHOWN)
        why = "\n  ".join([f"{len(lines)} problems:", *lines[:_MOST_SHOWN], *more])
    return f"field {field} is left out: {why}" if field else why

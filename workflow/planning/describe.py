"""The plan of a run, in words."""

import math
import shutil
from pathlib import Path

from facetflow.stages.core.options import Options
from facetflow.stages.core.parsing.quantities import format_bytes
from facetflow.stages.core.runtime.machine import granted_memory
from facetflow.workflow.planning import costs, slice_costs
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.grants import Machine, count_shards, grant_resources, memory_floor
from facetflow.workflow.planning.layout import Layout

_ARCSEC = math.pi / 648000
_LIGHT_KM_S = 299792.458
_STARTING = 5  # seconds, for the jobs of a run in slices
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
    parts = (
        counted(len(found.slices), "plane") if found.slices and options.image.is_cube else counted(found.bands, "band")
    )
    if found.slices:
        threads = grant_resources(stages, options, found, machine)["image-slices"].threads
    rows = {
        "Data": f"{columns}{counted(len(found.sets), 'Measurement Set')}, {found.antennas} antennas, "
        f"{found.samples:,} samples, {counted(found.channels, 'channel')} from {found.lowest_frequency / 1e6:.6g} to "
        f"{found.highest_frequency / 1e6:.6g} MHz",
        "Image": f"{width} x {height} pixels of {angle(cell)} ({angle(cell * max(width, height))} across), "
        f"Stokes {options.image.stokes}, {parts}, {counted(found.facets, 'facet')}",
        **(_slice_rows(options, found) if "restore" in stages else {}),
        "Resolution": f"{angle(resolution)} at the longest baseline, which is {resolution / cell:.3g} pixels",
        **{name.capitalize(): text for name, text in found.notes.items()},
        "Jobs": f"{counted(threads, 'thread')}, {counted(shards, 'shard')}" + " on a cluster" * machine.cluster,
        "Memory": f"at least {format_bytes(floor)} (for {neediest})"
        + (f"; the budget is {format_bytes(budget)}" if budget else ""),
    }
    if "restore" in stages:
        cores = threads * (shards if machine.cluster else 1)
        dirty = [stage for stage in stages if stage not in ("deconvolve", "degrid-predict")]
        rows["Disk"] = (
            f"about {format_bytes(_disk_bytes(options, found, machine))} in {options.output}, "
            f"where {format_bytes(free_disk(Path(options.output)))} are free"
        )
        rows["Time"] = f"roughly {duration(costs.wall_seconds(dirty, options, found, cores))} for the dirty image"
        if found.slices:
            rows["Time"] = _time_of_slices(options, found, cores if machine.cluster else machine.cores)
        elif options.deconvolve.max_cycles:
            rows["Time"] += (
                f", and {duration(costs.wall_seconds(_CYCLE, options, found, cores))} for each of "
                f"at most {counted(options.deconvolve.max_cycles, 'major cycle')}"
            )
    return [f"{name:<11} {text}" for name, text in rows.items()]


def _slice_rows(options: Options, found: Findings) -> dict[str, str]:
    image = options.image
    rows = {"Subtracted": image.subtract_model} if image.subtract_model else {}
    if image.is_cube:
        (low, high), last = found.slices[0], found.slices[-1][1]
        speed = _LIGHT_KM_S * (high - low) / (options.restore.rest_frequency or (low + last) / 2)
        beams = "one common beam" if options.restore.common_beam or options.restore.beam else "a beam for each"
        rows["Cube"] = (
            f"{low / 1e6:.9g} to {last / 1e6:.9g} MHz ({found.spectral_frame}) in planes of "
            f"{(high - low) / 1e3:.6g} kHz ({speed:.3g} km/s), with {beams}"
        )
    elif found.slices:
        spans = sorted(high - low for low, high in found.slices)
        lengths = " to ".join(dict.fromkeys(map(duration, (spans[0], spans[-1]))))
        kind = "scan" if image.intervals == "scan" else "part"
        rows["Intervals"] = f"{counted(len(spans), kind)}, with {lengths} from the first integration to the last"
    return rows


def _time_of_slices(options: Options, found: Findings, cores: int) -> str:
    once = [
        job for job in slice_costs.jobs_of(["ingest", "compute-jones", "restore"], options) if job != "image-slices"
    ]
    dirty = slice_costs.slice_seconds(slice_costs.DIRTY_STAGES, options, found)
    dirty += sum(slice_costs.job_seconds(job, options, found) for job in once)
    text = f"roughly {duration(_STARTING + dirty / cores)} for the dirty images"
    if not options.deconvolve.max_cycles:
        return text
    cycle = slice_costs.slice_seconds(slice_costs.CYCLE_STAGES, options, found) / cores
    return f"{text}, and {duration(cycle)} for a major cycle of every {options.image.slice_noun}"


def _disk_bytes(options: Options, found: Findings, machine: Machine) -> int:
    return slice_costs.disk_bytes(options, found, at_once=count_shards(options, found, machine))


def _held_bytes(output: Path) -> int:
    """What an earlier run holds, and this one would keep or replace."""
    paths = (path for name in ("work", "images", "intervals") for path in (output / name).rglob("*"))
    return sum(512 * path.lstat().st_blocks for path in paths)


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
    needed, free = _disk_bytes(options, found, machine), free_disk(output)
    if found.slices and needed > free and needed > (free := free + _held_bytes(output)):
        fewer = (
            "raise image.channels_per_plane, select fewer channels"
            if options.image.is_cube
            else "lower image.intervals"
        )
        problems.append(
            f"output: {counted(len(found.slices), options.image.slice_noun)} of this size need about "
            f"{format_bytes(needed)} of disk, but {output} has room for {format_bytes(free)}. Free some space, choose "
            f"another output, {fewer}, or lower image.size."
        )
    # The estimate is generous, so only a clear shortage is refused. A run that has begun holds part of it already.
    elif "restore" in stages and needed > 2 * free and not Layout(output).plan.exists():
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

"""Rough costs of a run, for the plan and for a scheduler's time limits. They never shape a result."""

import math

from facetflow.stages.core.options import Options
from facetflow.workflow.planning.findings import Findings

PER_SET = ("ingest", "compute-jones")  # stages with a job for each Measurement Set
_START_UP = 0.7  # seconds, for each job
_READING = 4  # reading a sample costs as much as taking it to this many tiles
_TILE_PIXELS = 1e6  # in a usual tile of a large facet


def core_seconds(stage: str, options: Options, found: Findings) -> float:
    """The work of one pass of a stage over the whole field, on one core."""
    stokes = len(options.image.stokes)
    pixels = options.image.size[0] * options.image.size[1]
    voxels = pixels * found.bands * stokes
    facet_pairs = found.samples * (found.facets + _READING)
    tile_pairs = found.samples * (max(found.facets, pixels / _TILE_PIXELS) + _READING)
    nanoseconds = {
        "ingest": 200 * found.samples,
        "weigh": 40 * found.samples,
        "tessellate": 2e6 * found.facets,
        "compute-jones": 2e5 * found.facets * found.antennas * len(found.sets) * (options.beam.model != "none"),
        "build-psf": 2 * facet_pairs + 100 * min(pixels, 64e6) * found.bands,
        "grid-facets": 4 * tile_pairs * stokes + 150 * voxels,
        "normalize": 15 * voxels,
        "deconvolve": 60 * voxels * (10 if options.deconvolve.algorithm == "ssd" else 1),
        "degrid-predict": 5 * tile_pairs * stokes + 150 * voxels,
        "restore": 80 * pixels * stokes,
        "report": 2e9 + 10 * pixels,
    }
    return nanoseconds[stage] / 1e9


def wall_seconds(stages: list[str], options: Options, found: Findings, cores: int) -> float:
    starts = sum(math.ceil(len(found.sets) / cores) if stage in PER_SET else 1 for stage in stages)
    return starts * _START_UP + sum(core_seconds(stage, options, found) for stage in stages) / cores


def disk_bytes(options: Options, found: Findings) -> int:
    """The most that the output folder holds at any time."""
    stokes = len(options.image.stokes)
    plane = 4 * options.image.size[0] * options.image.size[1]
    cube = plane * found.bands * stokes
    data = 48 * found.rows + found.samples * (
        5 + 8 * min(found.measured_stokes, len(found.stored_stokes)) + 4 * (options.weighting.scheme != "natural")
    )
    psfs = 4 * plane * found.bands
    if not options.deconvolve.max_cycles:
        return data + psfs + 3 * cube + plane * (2 + 2 * stokes)
    return data + 8 * stokes * found.samples + psfs + 5 * cube + plane * (4 + 8 * stokes)

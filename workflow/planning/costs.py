"""Rough costs of a run, for the plan and for a scheduler's time limits. They never shape a result."""

import math

from facetflow.stages.core.options import Options
from facetflow.workflow.planning.findings import Findings

PER_SET = ("ingest", "compute-jones")  # stages with a job for each Measurement Set
_START_UP = 0.7  # seconds, for each job
_TILE_PIXELS = 1e6  # in a usual tile of a large facet
_PIXELS_PER_COMPONENT = 3000  # the sky is not known in advance; this is a crowded one, deconvolved to the noise
_FURTHER_TERM = 0.25  # what each further Stokes visibility that the Jones terms mix in adds to the cost of a sample


def core_seconds(stage: str, options: Options, found: Findings) -> float:
    """The work of one pass of a stage over the whole field, on one core."""
    stokes = len(options.image.stokes)
    pixels = options.image.size[0] * options.image.size[1]
    voxels = pixels * found.bands * stokes
    mixed = 1 + _FURTHER_TERM * max(0, min(found.measured_stokes, len(found.stored_stokes)) / stokes - 1)
    # A tile's nodes grow about as its side, and as a power of the digits of accuracy.
    sides = math.sqrt(max(found.facets, pixels / _TILE_PIXELS) * pixels / _TILE_PIXELS)
    effort = (math.log10(options.gridder.accuracy) / -4) ** 1.5
    visits = found.samples * sides * mixed * effort
    gridding = 3.3 * visits * stokes + 225 * voxels * effort
    fitting = 4e5 * pixels / _PIXELS_PER_COMPONENT * stokes * (10 if options.deconvolve.algorithm == "ssd" else 1)
    nanoseconds = {
        "ingest": 130 * found.samples,
        "weigh": 30 * found.samples,
        "tessellate": 1e6 * found.facets,
        "compute-jones": 1e5 * found.facets * found.antennas * len(found.sets) * (options.beam.model != "none"),
        "build-psf": 0.35 * visits + 65 * min(pixels, 64e6) * math.sqrt(found.bands),
        "grid-facets": gridding,
        "normalize": 18 * voxels + 3e6 * found.facets,
        "deconvolve": 1e9 + 20 * voxels + fitting,
        "degrid-predict": gridding,
        "restore": 90 * pixels * stokes,
        "report": 1e9 + 10 * pixels,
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

"""The jobs that a run in slices has in place of the stages, and their costs, from those of one slice."""

import math
from dataclasses import replace

from facetflow.stages.core.options import Options
from facetflow.workflow.planning import costs
from facetflow.workflow.planning.findings import Findings

PER_SET = (*costs.PER_SET, "subtract-model", "sort-by-channel")  # with a job for each Measurement Set
DIRTY_STAGES = ("weigh", "grid-facets", "normalize", "build-psf")
CYCLE_STAGES = ("deconvolve", "degrid-predict", "grid-facets", "normalize")
SUBTRACTING_STAGES = ("tessellate", "compute-jones", "degrid-predict")
USUAL_CYCLES = 3
_CALL_SECONDS = 0.03  # of a stage inside a job, however small its slice


def jobs_of(stages: list[str], options: Options) -> list[str]:
    """The kinds of job that do the work of these stages."""
    image = options.image
    if "restore" not in stages:
        return stages
    subtracting = ["subtract-model"] * bool(image.subtract_model)
    if not image.is_sliced:
        return [*stages, *subtracting]
    shared = [stage for stage in stages if stage not in (*DIRTY_STAGES, *CYCLE_STAGES, "restore")]
    return [*shared, *subtracting, *["sort-by-channel"] * image.is_cube, "image-slices", "restore-slices"]


def has_own_jones(options: Options) -> bool:
    """An interval's mean beam is that of its own times. A mosaic's weighs the pointings as each plane does."""
    is_mosaic = options.data.field == "all" or isinstance(options.data.field, tuple)
    return options.beam.model != "none" and bool(options.image.intervals or (options.image.is_cube and is_mosaic))


def options_of_slice(options: Options) -> Options:
    if not options.image.is_cube:
        return options
    return replace(options, image=replace(options.image, bands=1, band_division="width", band_edges=None))


def findings_of_slice(options: Options, found: Findings) -> Findings:
    """Of an average one."""
    count = max(1, len(found.slices))
    part = replace(found, samples=math.ceil(found.samples / count), largest_set=math.ceil(found.largest_set / count))
    if options.image.is_cube:
        return replace(part, channels=math.ceil(found.channels / count), bands=1)
    return replace(part, rows=math.ceil(found.rows / count))


def slice_seconds(stages: tuple[str, ...], options: Options, found: Findings) -> float:
    """The work of one pass of these stages over every slice, on one core."""
    each = options_of_slice(options), findings_of_slice(options, found)
    return len(found.slices) * sum(_CALL_SECONDS + costs.core_seconds(stage, *each) for stage in stages)


def job_seconds(job: str, options: Options, found: Findings) -> float:
    """As `costs.core_seconds`, for any kind of job."""
    if job == "subtract-model":
        return sum(costs.core_seconds(stage, options, found) for stage in ("ingest", *SUBTRACTING_STAGES))
    if job == "sort-by-channel":
        return costs.core_seconds("ingest", options, found)
    if job == "image-slices":
        cycles = min(options.deconvolve.max_cycles, USUAL_CYCLES)
        return slice_seconds(DIRTY_STAGES + CYCLE_STAGES * cycles, options, found)
    if job == "restore-slices":
        return slice_seconds(("restore",), options, found)
    return costs.core_seconds(job, options, found)


def disk_bytes(options: Options, found: Findings, at_once: int) -> int:
    """As `costs.disk_bytes`, for any run. `at_once` slices are being imaged, and have their working files."""
    image, cleans = options.image, bool(options.deconvolve.max_cycles)
    copies = bool(image.subtract_model) * _data_bytes(options, found)
    if not image.is_sliced:
        return costs.disk_bytes(options, found) + copies
    one, stokes = findings_of_slice(options, found), len(image.stokes)
    kept = one.bands * (1 + stokes * (1 + cleans))  # the PSF, the dirty image and the residual
    delivered = 2 + 2 * stokes + cleans * (1 + 6 * stokes + 2 * (not image.is_cube))
    delivered *= 1 + one.bands * (options.restore.bands and not image.is_cube)
    images = 4 * image.size[0] * image.size[1] * len(found.slices) * (kept + delivered)
    working = at_once * costs.disk_bytes(options_of_slice(options), one)
    return copies + (1 + image.is_cube) * _data_bytes(options, found) + images + working


def _data_bytes(options: Options, found: Findings) -> int:
    """One copy of the visibilities: all that a run keeps if it has no pixels, imaging weights or residuals."""
    bare = replace(
        options,
        image=replace(options.image, size=(0, 0)),
        weighting=replace(options.weighting, scheme="natural"),
        deconvolve=replace(options.deconvolve, max_cycles=0),
    )
    return costs.disk_bytes(bare, found)

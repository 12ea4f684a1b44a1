"""The least memory that each stage needs for a run, from the stages' own declarations."""

from facetflow.stages.compute_jones import needs as compute_jones
from facetflow.stages.core.gridding.plan import needs as gridding
from facetflow.stages.core.options import Options
from facetflow.stages.deconvolve import needs as deconvolve
from facetflow.stages.ingest import needs as ingest
from facetflow.stages.normalize import needs as normalize
from facetflow.stages.restore import needs as restore
from facetflow.stages.weigh import needs as weigh
from facetflow.workflow.planning.findings import Findings
from facetflow.workflow.planning.slice_costs import CYCLE_STAGES, DIRTY_STAGES, SUBTRACTING_STAGES, findings_of_slice

_REPORT = 300 * 10**6  # it reads images in strips
_SEARCH = 250 * 10**6  # for outliers, on at most 2048 pixels
HOST_BYTES = 80 * 10**6  # of a job that calls several stages: their libraries, and what one leaves to the next
TURNING_BYTES = 200 * 10**6  # for each thread that sorts by channel: a slab of samples, its copy, and mapped pages


def least_memory(stage: str, options: Options, found: Findings, threads: int) -> int:
    """Bytes for the stage's whole process."""
    width, height = options.image.size
    pixels, stokes = width * height, len(options.image.stokes)
    if stage == "sort-by-channel":
        return HOST_BYTES + TURNING_BYTES
    if stage == "restore-slices" and options.image.is_cube:
        return HOST_BYTES + restore.memory_for_cube(pixels, stokes, options.restore.common_beam, threads)
    if called := _called_by(stage, options):
        part = found if stage == "subtract-model" else findings_of_slice(options, found)
        return HOST_BYTES + max(least_memory(one, options, part, threads) for one in called)
    return {
        "ingest": ingest.memory_needed(found.largest_set, found.antennas),
        "weigh": weigh.memory_needed(pixels, options.weighting.scheme == "natural", options.weighting.super_uniform),
        "tessellate": 150 * 10**6
        + int(150 * height * found.facets**0.5)
        + _SEARCH * (options.image.outliers == "auto"),
        "compute-jones": compute_jones.memory_needed(found.facets, found.antennas),
        "build-psf": gridding.memory_needed(pixels),
        "grid-facets": gridding.memory_needed(pixels, stokes),
        "normalize": normalize.memory_needed(threads),
        "deconvolve": deconvolve.memory_needed(pixels, found.bands, stokes, threads),
        "degrid-predict": gridding.memory_needed(pixels, stokes),
        "restore": restore.memory_needed(stokes, threads),
        "report": _REPORT,
    }[stage]


def _called_by(job: str, options: Options) -> tuple[str, ...]:
    """The stages that a job runs in its own process."""
    cycle = CYCLE_STAGES if options.deconvolve.max_cycles else ()
    return {
        "subtract-model": SUBTRACTING_STAGES,
        "image-slices": ("compute-jones", *DIRTY_STAGES, *cycle),
        "restore-slices": ("restore",),
    }.get(job, ())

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

_REPORT = 300 * 10**6  # it reads images in strips
_SEARCH = 250 * 10**6  # for outliers, on at most 2048 pixels


def least_memory(stage: str, options: Options, found: Findings, threads: int) -> int:
    """Bytes for the stage's whole process."""
    width, height = options.image.size
    pixels, stokes = width * height, len(options.image.stokes)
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

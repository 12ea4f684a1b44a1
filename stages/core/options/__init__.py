"""Every option of a run."""

from dataclasses import dataclass

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.data import DataOptions, WeightingOptions
from facetflow.stages.core.options.declare import REQUIRED, option, record_of, section
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.options.gridder import GridderOptions
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.options.jones import BeamOptions, SolutionOptions
from facetflow.stages.core.options.resources import ResourceOptions
from facetflow.stages.core.options.restore import RestoreOptions


@dataclass(frozen=True)
class Options:
    ms: tuple[str, ...] = option(
        kinds.list_of(kinds.text("a path")),
        REQUIRED,
        "Measurement Sets or UVFITS files: paths, globs or a .txt list of them.",
    )
    output: str = option(kinds.text("a path"), "results", "Folder for the results.")
    data: DataOptions = section(DataOptions, "Which samples are imaged.")
    image: ImageOptions = section(ImageOptions, "The image to make.")
    weighting: WeightingOptions = section(WeightingOptions, "Imaging weights.")
    solutions: tuple[SolutionOptions, ...] = option(
        kinds.list_of(record_of(SolutionOptions, "file"), 100), [], "Gains, multiplied in this order, then by the beam."
    )
    beam: BeamOptions = section(BeamOptions, "The primary beam.")
    facets: FacetOptions = section(FacetOptions, "How the field is cut into facets.")
    gridder: GridderOptions = section(GridderOptions, "Gridding and prediction.")
    deconvolve: DeconvolveOptions = section(DeconvolveOptions, "Deconvolution.")
    restore: RestoreOptions = section(RestoreOptions, "The images that a run delivers.")
    resources: ResourceOptions = section(ResourceOptions, "What a run may use.")

"""facetflow-tessellate"""

from pathlib import Path
from typing import Annotated

from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.options.jones import BeamOptions, SolutionOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.stage import Limits, Stage


def run(
    visibilities: Annotated[list[Path], "Files from ingest, in the order of the Measurement Sets."],
    output: Annotated[Path, "The facets to write."],
    image: ImageOptions,
    facets: FacetOptions,
    solutions: tuple[SolutionOptions, ...],
    beam: BeamOptions,
    limits: Limits,
    regions: Annotated[Path | None, "A DS9 file of the facets to write."] = None,
    sky: Annotated[
        list[Path] | None, "The files of a sky model to be predicted; its sources off the image get facets too."
    ] = None,
) -> None:
    """Cut the image into facets, each tied to one direction."""
    from facetflow.stages.core.maths.geometry import ImageGrid
    from facetflow.stages.core.products.visibilities import Visibilities
    from facetflow.stages.tessellate.outliers import listed_places
    from facetflow.stages.tessellate.plan import plan_facets

    sets = [Visibilities.read(path) for path in visibilities]
    observations = [one.observation for one in sets]
    grid = ImageGrid(*image.size, image.cell, observations[0].centre)
    outliers = None
    if image.outliers and not sky:
        if isinstance(image.outliers, str):
            from facetflow.stages.tessellate.search import find_outliers

            outliers = find_outliers(sets, grid, limits.threads)
        else:
            outliers = listed_places(image.outliers, grid)
    product, text = plan_facets(grid, observations, facets, solutions, beam, sky, outliers)
    if outliers is not None:
        log.note(outliers=len(product.outlier_boxes))
    directions = len({tuple(direction) for direction in product.directions})
    log.note(facets=len(product), directions=directions)
    log.logger.info("%d facets in %d directions", len(product), directions)
    if regions:
        write_text(regions, text)
    product.write(output)


main = Stage("tessellate", run, settings=("image.size", "image.cell", "image.outliers", "facets", "solutions", "beam"))

"""facetflow-normalize."""

from pathlib import Path
from typing import Annotated

from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits, Stage
from facetflow.stages.normalize.needs import BYTES_PER_THREAD, memory_needed


def run(
    facet_images: Annotated[list[Path], "The output of every shard of one pass of grid-facets."],
    facets: Annotated[Path, "The output of tessellate."],
    output: Annotated[Path, "The cube to write."],
    limits: Limits,
) -> None:
    """Stitch the facet images into one cube of apparent flux."""
    import numpy as np

    from facetflow.stages.core.products.facets import Facets
    from facetflow.stages.core.products.images import Cube, FacetImages
    from facetflow.stages.core.products.matching import read_shards, require_facet_count, require_same_grid
    from facetflow.stages.normalize.coverage import report_coverage
    from facetflow.stages.normalize.margins import FacetMargins
    from facetflow.stages.normalize.noise import image_noise
    from facetflow.stages.normalize.stitch import add_responses, stitch, with_all_weights

    tessellation, shards = Facets.read(facets, ["outlines"]), read_shards(FacetImages, facet_images)
    first = shards[0]
    require_same_grid(facet_images[0], first.grid, facets, tessellation.grid)
    for shard in shards:
        require_facet_count(facet_images[0], shard.response, facets, tessellation)
        if shard.stokes != first.stokes or not np.array_equal(shard.response.bands.band, first.response.bands.band):
            raise InputError(
                f"The shards given with {facet_images[0]} differ in their Stokes parameters or bands. "
                "Give the files of one pass."
            )
    response = add_responses([shard.response for shard in shards])
    if not response.gain.any():
        raise InputError(
            f"No facet of {facet_images[0]} has any data: every sample is flagged, or has no solution or a gain of "
            "zero. Check the flags of the solutions."
        )
    if tessellation.pointings is not None:
        response = with_all_weights(response)
    report_coverage(response, tessellation, first.sparsify)
    threads = min(limits.threads, 1 + max(0, limits.memory - memory_needed()) // BYTES_PER_THREAD)
    tiles = [tile for shard in shards for tile in shard.tiles]
    pixels = stitch(tiles, response, first.grid, first.stokes, threads)
    margins = FacetMargins(tiles, response, tessellation, first.stokes, first.margin_width, threads)
    noise = next((image_noise(shard.noise, response) for shard in shards if shard.noise), None)
    outliers = [image for shard in shards for image in shard.outliers]
    Cube(first.grid, first.stokes, first.sparsify, response, pixels, margins, noise, outliers).write(output)


main = Stage("normalize", run)

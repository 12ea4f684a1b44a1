"""From the gridder's tiles to the apparent image (Tasse et al. 2018, Sect. 3.5)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.products.bulk import Pieces
from facetflow.stages.core.products.images import TOTAL_WEIGHT, Response, TileImage
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.log import Progress
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.normalize.needs import STRIP_PIXELS


def add_responses(responses: Sequence[Response]) -> Response:
    return Response(
        responses[0].bands,
        np.sum([response.weight for response in responses], 0),
        np.sum([response.power for response in responses], 0),
    )


def with_all_weights(response: Response) -> Response:
    """For a mosaic: the pointings that do not see a facet count in its sum(w) too, though they were never gridded.

    The apparent image then has the same noise everywhere, and the norm has no step where a pointing drops out.
    """
    total = response.bands.weights * (TOTAL_WEIGHT / response.bands.weights.sum())
    return replace(response, weight=np.where(response.power > 0, total, 0))


def tiles_by_plane(tiles: Iterable[TileImage], stokes: str) -> defaultdict[tuple[int, ...], list[TileImage]]:
    """By band and by position in `stokes`."""
    planes: defaultdict[tuple[int, ...], list[TileImage]] = defaultdict(list)
    for tile in tiles:
        planes[tile.band, stokes.index(tile.stokes)].append(tile)
    return planes


def stitch_strip(tiles: Sequence[TileImage], divisors: np.ndarray, strip: Box) -> np.ndarray:
    """(y, x) float32: the sum of one plane's tiles, each over its facet's divisor. Where that is 0 it is left out."""
    pixels = np.zeros(strip.shape, np.float32)
    for tile in tiles:
        if not (common := tile.box & strip).empty and (divisor := divisors[tile.facet]) > 0:
            pixels[common.within(strip)] += np.float32(1 / divisor) * tile.pixels[common.within(tile.box)]
    return pixels


def stitch(tiles: Sequence[TileImage], response: Response, grid: ImageGrid, stokes: str, threads: int) -> Pieces:
    """(band, stokes, y, x) float32: the sum of the tiles, each divided by its facet's sum(w) sqrt(N).

    A source of S Jy then peaks at S sqrt(N). A facet with no data in a band adds nothing to it.
    """
    divisors, planes = response.divisors, tiles_by_plane(tiles, stokes)
    shape = (len(response.bands), len(stokes), *grid.shape)
    tasks = [(plane, strip) for plane in np.ndindex(shape[:2]) for strip in grid.strips(STRIP_PIXELS)]

    def piece_of(task: tuple[tuple[int, ...], Box]) -> tuple[Any, np.ndarray]:
        (band, letter), strip = task
        near = [tile for tile in planes.get((band, letter), []) if tile.box.y0 < strip.y1 and strip.y0 < tile.box.y1]
        pixels = stitch_strip(near, divisors[:, band], strip)
        if not np.isfinite(pixels).all():
            raise InputError(
                f"The Stokes {stokes[letter]} image of band {response.bands.numbers[band]} has pixels that are not "
                "finite. Look for absurdly large data, weights or gains, and flag them."
            )
        return (band, letter, *strip.slices), pixels

    def pieces() -> Iterator[tuple[Any, np.ndarray]]:
        progress = Progress()
        for done, piece in enumerate(ordered_map(piece_of, tasks, threads)):
            progress(done / len(tasks))
            yield piece

    return Pieces(shape, np.float32, pieces())

"""The model.h5 that a run delivers: the exact sources, and their picture as pixels."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.bulk import Pieces
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.restore.needs import LARGEST_STRIP_PIXELS
from facetflow.stages.restore.sky.gaussians import Gaussians


def write_model(path: Path, sky: Model, picture: Gaussians, facets: Facets, threads: int) -> None:
    """Wide Gaussians may cover most of the image, so the pixels' spectra are drawn and written strip by strip."""
    if sky.sources is None or not len(sky.sources):
        sky.write(path)
        return
    spectra, ones = sky.sources.flux.reshape(len(sky.sources), -1), np.ones((len(sky.sources), 1))
    strips = sky.grid.strips(LARGEST_STRIP_PIXELS // spectra.shape[1])

    def covered(strip: Box) -> np.ndarray:
        """(2, pixel) int32: y and x."""
        if (image := picture.draw(ones, strip)) is None:
            return np.zeros((2, 0), np.int32)
        rows, x = np.divmod(np.flatnonzero(image > 0), sky.grid.width)
        found = np.array([rows + strip.y0, x], np.int32)
        return found if facets.clear_of_horizon(0) else found[:, facets.at(x, found[0]) >= 0]

    pixels = list(ordered_map(covered, strips, threads))
    starts = np.cumsum([0, *(part.shape[1] for part in pixels)]).tolist()

    def piece(index: int) -> tuple[slice, np.ndarray]:
        (y, x), image = pixels[index], picture.draw(spectra, strips[index], np.float64)
        assert image is not None
        flux = image[:, y - strips[index].y0, x].T.reshape(len(x), *sky.flux.shape[1:])
        return slice(starts[index], starts[index + 1]), flux

    def pieces() -> Iterator[tuple[slice, np.ndarray]]:
        yield from ordered_map(piece, np.flatnonzero(np.diff(starts)).tolist(), threads, threads)

    y, x = np.concatenate(pixels, 1)
    flux = Pieces((len(x), *sky.flux.shape[1:]), np.float64, pieces())
    replace(sky, x=x, y=y, flux=cast(np.ndarray, flux)).write(path)

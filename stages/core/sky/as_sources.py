"""Any sky model as sources on the grid of a run."""

import numpy as np

from facetflow.stages.core.maths.ellipses import mapped_shapes
from facetflow.stages.core.maths.geometry import ImageGrid, convert_frame
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import pixel_positions

_ROUNDING = 1e-5  # pixels. A pixel's centre comes back from RA and Dec to within this, even in a VLBI image.


def as_sources(components: Components, grid: ImageGrid, stokes: str, frequencies: np.ndarray) -> Model:
    """The true sky on `grid`, with its positions and shapes as they are. Absent Stokes parameters are zero.

    A component whose centre is off the image is left out, with a warning. Any other keeps its whole flux.
    """
    flux = np.zeros((len(components), len(stokes), len(frequencies)))
    empty = Model(grid, stokes, frequencies, np.zeros(0, np.int32), np.zeros(0, np.int32), flux[:0], True)
    if not len(components):
        return empty.with_sources(empty.components)
    given = components.spectra(frequencies)
    for index, letter in enumerate(stokes):
        if letter in components.stokes:
            flux[:, index] = given[:, components.stokes.index(letter)]
    xy = pixel_positions(convert_frame(components.radec, components.frame, grid.centre.frame), grid)
    x, y = np.where(np.abs(xy - np.round(xy)) < _ROUNDING, np.round(xy), xy).T
    column, row = np.floor([x + 0.5, y + 0.5])
    on_image = (column >= 0) & (column < grid.width) & (row >= 0) & (row < grid.height)
    on_image &= (np.hypot(*grid.lm(column, row)) < 1) & (np.hypot(*grid.lm(x, y)) < 1)
    if (lost := ~on_image & flux.any((1, 2))).any():
        log.warn(
            f"{lost.sum()} of the model's {len(components)} components lie off the image; "
            f"{np.abs(flux[lost].mean(2)).max(1).sum():.3g} Jy is left out."
        )
    sources = Sources(x, y, _pixel_shapes(components, grid), flux, np.zeros(len(x), bool))
    return empty.with_sources(sources.select(on_image & flux.any((1, 2))))


def _pixel_shapes(components: Components, grid: ImageGrid) -> np.ndarray:
    """(component, 3): the shapes as they appear in the image, in its pixels, with the longer axis first."""
    shapes = np.zeros((len(components), 3))
    if components.shapes is None:
        return shapes
    wide, origin = components.shapes[:, :2].any(1), components.shapes_centre or grid.centre

    def in_image(lm: np.ndarray) -> np.ndarray:
        if origin == grid.centre:
            return lm
        return grid.centre.lmn(convert_frame(origin.radec(lm), origin.frame, grid.centre.frame))[:, :2]

    lm = origin.lmn(convert_frame(components.radec[wide], components.frame, origin.frame))[:, :2]
    shapes[wide] = mapped_shapes(components.shapes[wide], lm, in_image) / [grid.cell, grid.cell, 1]
    return shapes

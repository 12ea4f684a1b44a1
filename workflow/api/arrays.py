"""The gridder for arrays in memory, without Jones terms.

Images are (y, x) as in FITS: the phase centre is on pixel (height // 2, width // 2), and east is towards smaller x.
With l east and m north, a source of flux S has the visibility S exp(+2 pi i (u l + v m + w (n - 1)) nu / c).
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from facetflow.stages.core.gridding.arrays import degrid_image, grid_chunk
from facetflow.stages.core.gridding.data.chunks import LONGEST_BASELINE, Chunk
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.options import GridderOptions, ImageOptions
from facetflow.stages.core.options.declare import parse_options
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.machine import memory_budget, usable_threads

Rows = tuple[ArrayLike, ArrayLike, ArrayLike]


def grid(
    uvw: ArrayLike,
    frequencies: ArrayLike,
    visibilities: ArrayLike,
    size: int | tuple[int, int],
    cell: float,
    *,
    weights: ArrayLike = 1.0,
    rows: Rows | None = None,
    accuracy: float = 1e-4,
    threads: int = 0,
) -> np.ndarray:
    """The weighted adjoint of `degrid`. Divide it by the sum of the weights for a dirty image in Jy/beam.

    Parameters
    ----------
    uvw : (row, 3), in metres
    frequencies : (chan,), in hertz
    visibilities, weights : (row, chan); a weight of 0 flags its sample
    size : pixels on a side, or (width, height)
    cell : width of a pixel, in radians
    rows : (time, antenna1, antenna2), each (row,). With these, samples are averaged along their baselines, which
        is much faster and just as accurate.
    accuracy : bound on the relative L2 error, from 1e-2 to 1e-5
    threads : 0 takes every allowed core
    """
    chunk, index = _sorted_chunk(uvw, frequencies, rows)
    shape = (len(chunk.time), len(chunk.frequencies))
    values, weight = np.asarray(visibilities), np.asarray(weights, np.float64)
    if values.shape != shape or weight.shape not in (shape, (), (shape[0], 1)):
        raise InputError(f"visibilities and weights have shapes {values.shape} and {weight.shape}; expected {shape}.")
    weight = np.broadcast_to(weight, shape)
    values = np.where(weight != 0, values, 0)
    if not (np.isfinite(values).all() and np.isfinite(weight).all()):
        raise InputError("Some visibilities or weights are not finite. Give those samples a weight of 0.")
    chunk = replace(chunk, weight=weight[index].astype(np.float32), values={"I": values[index].astype(np.complex64)})
    return grid_chunk(chunk, _one_facet(size, cell), "I", _engine(accuracy, threads))[0]


def degrid(
    uvw: ArrayLike,
    frequencies: ArrayLike,
    image: ArrayLike,
    cell: float,
    *,
    rows: Rows | None = None,
    accuracy: float = 1e-4,
    threads: int = 0,
) -> np.ndarray:
    """(row, chan) complex64: the visibilities of `image`, (y, x) in Jy/pixel. Other arguments are as in `grid`."""
    pixels = np.asarray(image)
    if pixels.ndim != 2 or np.iscomplexobj(pixels) or not np.isfinite(pixels).all():
        raise InputError(f"The image must be real, finite and two-dimensional; it is {pixels.dtype} {pixels.shape}.")
    chunk, index = _sorted_chunk(uvw, frequencies, rows)
    facets = _one_facet((pixels.shape[1], pixels.shape[0]), cell)
    visibilities = np.empty((len(chunk.time), len(chunk.frequencies)), np.complex64)
    visibilities[index] = degrid_image(chunk, facets, "I", pixels[None], _engine(accuracy, threads))["I"]
    return visibilities


def _sorted_chunk(uvw: ArrayLike, frequencies: ArrayLike, rows: Rows | None) -> tuple[Chunk, tuple[np.ndarray, ...]]:
    """The chunk, and the index that takes a (row, chan) array to its order."""
    uvw, frequencies = np.asarray(uvw, float), np.asarray(frequencies, float)
    if uvw.ndim != 2 or uvw.shape[1] != 3 or not len(uvw) or not (np.abs(uvw) <= LONGEST_BASELINE).all():
        raise InputError(
            f"uvw must be finite, in metres, with shape (row, 3) and at least one row; its shape is {uvw.shape}."
        )
    if frequencies.ndim != 1 or not len(frequencies) or not (np.isfinite(frequencies) & (frequencies > 0)).all():
        raise InputError("frequencies must be a list of positive numbers, in hertz.")
    labels = [np.asarray(part, float) for part in rows] if rows else [np.zeros(len(uvw))] * 3
    if len(labels) != 3 or any(part.shape != (len(uvw),) or not np.isfinite(part).all() for part in labels):
        raise InputError(f"rows must be (time, antenna1, antenna2), each of {len(uvw)} finite numbers.")
    time, first, second = labels
    order, channels = np.lexsort((time, second, first)), np.argsort(frequencies)
    first, second = (np.unique(part, return_inverse=True)[1].astype(np.int32)[order] for part in (first, second))
    none, no_weights = np.zeros(len(uvw)), np.zeros((0, len(channels)), np.float32)
    chunk = Chunk(
        uvw[order], time[order], none, first, second, none == 0, frequencies[channels], 0 * frequencies, no_weights
    )
    return chunk, np.ix_(order, channels)


def _one_facet(size: int | tuple[int, int], cell: float) -> Facets:
    options = parse_options(ImageOptions, {"size": size, "cell": f"{float(cell)!r}rad"})
    image = ImageGrid(*options.size, options.cell, Direction(0.0, 0.0))
    y = np.arange(image.height)
    squared = 1 - image.lm(0, y)[1] ** 2
    reach = np.ceil(np.sqrt(squared.clip(0)) / image.cell) - 1  # pixels on each side that are above the horizon
    ends = np.clip([image.width // 2 - reach, image.width // 2 + reach + 1], 0, image.width)
    runs = np.column_stack([y, *ends, 0 * y]).astype(np.int32)[squared > 0]
    return Facets(image, np.zeros((1, 2)), np.zeros((1, 2)), ("field",), [np.zeros((0, 2))], runs)


def _engine(accuracy: float, threads: int) -> Engine:
    options = parse_options(GridderOptions, {"accuracy": accuracy})
    return Engine(options.accuracy, usable_threads(threads), memory_budget(None) / 2)

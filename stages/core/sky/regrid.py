"""Components as the pixels of an image, with their flux kept."""

import math
from collections.abc import Iterator

import numpy as np

from facetflow.stages.core.maths.geometry import Box, ImageGrid, convert_frame
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import pixel_positions

_SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
_POINT_SIGMA = 0.35  # pixels; sharing a point between four pixels widens it by about as much
_THINNEST_SIGMA = 0.5  # pixels; a thinner Gaussian would fall between them
_REACH = 4.5  # sigmas
_BATCH = 1 << 22  # shares held at once

Shares = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # component, x, y, and the fraction of its flux


def regrid(components: Components, grid: ImageGrid, stokes: str, frequencies: np.ndarray) -> Model:
    """The true sky on `grid`. What lies off the image is left out, with a warning; absent Stokes parameters are zero.

    A point between pixels is shared among the four round it, which keeps its flux and its centroid.
    """
    from scipy.sparse import coo_array

    if not len(components):
        flux = np.zeros((0, len(stokes), len(frequencies)))
        return Model(grid, stokes, frequencies, np.zeros(0, np.int32), np.zeros(0, np.int32), flux, True)
    given = components.spectra(frequencies)
    wanted = np.zeros((len(components), len(stokes), len(frequencies)))
    for index, letter in enumerate(stokes):
        if letter in components.stokes:
            wanted[:, index] = given[:, components.stokes.index(letter)]
    spectra = wanted.reshape(len(components), -1)
    pixels, flux, kept = np.zeros(0, np.int64), spectra[:0], np.zeros(len(components))
    for source, x, y, share in _batches(_shares(components, grid)):
        on = (share > 0) & (x >= 0) & (x < grid.width) & (y >= 0) & (y < grid.height) & (np.hypot(*grid.lm(x, y)) < 1)
        merged, place = np.unique(np.concatenate([pixels, y[on] * grid.width + x[on]]), return_inverse=True)
        total = coo_array((share[on], (place[len(pixels) :], source[on])), (len(merged), len(components))) @ spectra
        total[place[: len(pixels)]] += flux
        pixels, flux = merged, total
        kept += np.bincount(source[on], share[on], len(components))
    if (lost := kept < 0.99).any():
        missing = np.abs(given[:, 0].mean(1)) @ (1 - kept)
        log.warn(f"{lost.sum()} of the model's components reach off the image; {missing:.3g} Jy is left out.")
    used = flux.any(1)
    y, x = (axis.astype(np.int32) for axis in np.divmod(pixels[used], grid.width))
    return Model(grid, stokes, frequencies, x, y, flux[used].reshape(-1, len(stokes), len(frequencies)), True)


def _batches(parts: Iterator[Shares]) -> Iterator[list[np.ndarray]]:
    held, count = [], 0
    for part in parts:
        held.append(part)
        if (count := count + len(part[0])) > _BATCH:
            yield [np.concatenate(column) for column in zip(*held)]
            held, count = [], 0
    if held:
        yield [np.concatenate(column) for column in zip(*held)]


def _shares(components: Components, grid: ImageGrid) -> Iterator[Shares]:
    xy = pixel_positions(convert_frame(components.radec, components.frame, grid.centre.frame), grid)
    xy = np.where(np.abs(xy - np.round(xy)) < 1e-3, np.round(xy), xy)  # the rounding of a position in text
    shapes = np.zeros((len(xy), 3)) if components.shapes is None else components.shapes
    sigmas = shapes[:, :2] * _SIGMA_PER_FWHM / grid.cell
    is_point = sigmas.max(1) < _POINT_SIGMA
    points = np.flatnonzero(is_point)
    for corner in [0, 0], [0, 1], [1, 0], [1, 1]:
        pixel = np.floor(xy[points]).astype(np.int64) + corner
        yield points, pixel[:, 0], pixel[:, 1], np.prod(1 - np.abs(xy[points] - pixel), axis=1)
    for index in np.flatnonzero(~is_point):
        x, y, share = _gaussian(xy[index], np.maximum(sigmas[index], _THINNEST_SIGMA), shapes[index, 2], grid.box)
        yield np.full(len(x), index), x, y, share


def _gaussian(xy: np.ndarray, sigmas: np.ndarray, angle: float, image: Box) -> tuple[np.ndarray, ...]:
    axes = np.array([[-math.sin(angle), math.cos(angle)], [math.cos(angle), math.sin(angle)]])  # x grows westward
    reach = _REACH * np.hypot(*(axes * sigmas[:, None]))
    (x0, y0), (x1, y1) = np.floor(xy - reach).astype(int), np.ceil(xy + reach).astype(int) + 1
    box = (whole := Box(x0, x1, y0, y1)) & image
    x, y = np.arange(box.x0, box.x1) - xy[0], np.arange(box.y0, box.y1)[:, None] - xy[1]
    along, across = (x * per_x + y * per_y for per_x, per_y in axes / sigmas[:, None])
    squared = along**2 + across**2
    rows, columns = np.nonzero(squared <= _REACH**2)
    values = np.exp(-squared[rows, columns] / 2)
    return columns + box.x0, rows + box.y0, values / (values.sum() if box == whole else 2 * math.pi * sigmas.prod())

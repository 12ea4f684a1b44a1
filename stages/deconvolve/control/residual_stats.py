"""One pass over a residual cube: its peaks, its rms and its local noise."""

import math
from dataclasses import dataclass

import numpy as np

from facetflow.ext.minor import ALLOWED, BLOCK, paint_discs
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.deconvolve.optics import Optics

_CELL_BEAMS = 16  # side of the cells in which the noise is measured
_SAMPLES = 2_000_000
_LEAST_SAMPLES_A_SIDE = 16
_LEAST_CLEAR = 0.1  # of a cell
_MEDIAN_TO_SIGMA = 1.4826
_ROUGHNESS_MARGIN = 1.5  # sidelobes are smoother than noise, so their roughness understates them


@dataclass(frozen=True)
class Survey:
    """Of one Stokes plane. Maps have one value for each block; all but the noise keep to the user's mask."""

    peaks: np.ndarray  # of `strength`
    at_model: np.ndarray  # the same over the model's pixels only
    noise: np.ndarray
    typical_noise: float
    chance: float  # sigmas that noise alone may reach somewhere on the model
    peak: float  # of the wide-band image
    rms: float


def weight_across_bands(letter: str, bands: int) -> float:
    """Q, U and V can cancel in the wide-band image, so their rms across bands counts too, scaled to the same noise."""
    return 0.0 if letter == "I" or bands == 1 else bands**-0.5


def strength(bands: np.ndarray, share: np.ndarray, across: float) -> np.ndarray:
    """What the peak search looks at. Both arrays have the bands first."""
    wide = np.abs((bands * share).sum(0))
    return np.maximum(wide, across * np.sqrt((np.square(bands) * share).sum(0))) if across else wide


def survey_plane(
    cube: Bulk, plane: int, across: float, optics: Optics, allowed: Mask | None, model: np.ndarray, threads: int
) -> Survey:
    """`model` is (2, pixel): the x and y of the model's pixels, sorted by y.

    A fit takes noise with it, so the noise is measured away from the model wherever there is room.
    """
    grid = optics.grid
    cell = BLOCK * max(4, round(_CELL_BEAMS * optics.beam / BLOCK))
    stride = int(np.clip(math.sqrt(grid.width * grid.height / _SAMPLES), 1, cell // _LEAST_SAMPLES_A_SIDE))
    shares = np.vstack([optics.shares * optics.usable[:-1, None], np.zeros(len(optics.response.bands))]).T.astype("f4")
    _, x0, x1, facet = optics.facets.runs.T
    pixels_with_data = int((x1 - x0)[optics.usable[facet]].sum(dtype=np.int64))
    common = shares[:, :1, None] if np.allclose(shares[:, np.unique(facet)], shares[:, :1], 0, 1e-6) else None

    def survey_row(top: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
        """One row of noise cells, a block high at a time so that the work stays in cache."""
        bottom = min(top + cell, grid.height)
        rows, peaks, at_model, peak, squares = [], [], [], 0.0, 0.0
        mapped = cube[:, plane, top:bottom]
        for y0 in range(top, bottom, BLOCK):
            box = Box(0, grid.width, y0, min(y0 + BLOCK, bottom))
            bands = mapped[:, y0 - top : box.y1 - top]
            share = shares[:, optics.facets.labels(box)] if common is None else common
            wide = np.einsum("byx,byx->yx", bands, share)
            rows.append(wide[(top - y0) % stride :: stride].copy())
            size = strength(bands, share, across) if across else np.abs(wide)
            if allowed is not None:
                inside = allowed.pixels(box)
                wide, size = wide * inside, size * inside
            peaks.append(np.maximum.reduceat(size.max(0), np.arange(0, grid.width, BLOCK)))
            peak = max(peak, float(np.abs(wide).max() if across else peaks[-1].max()))
            squares += float(np.einsum("yx,yx->y", wide, wide).sum(dtype=float))
            at_x, at_y = model[:, slice(*np.searchsorted(model[1], [box.y0, box.y1]))]
            at_model.append(np.zeros_like(peaks[-1]))
            np.maximum.at(at_model[-1], at_x // BLOCK, size[at_y - y0, at_x])
        fitted = np.full((bottom - top, grid.width), ALLOWED, np.uint8)
        reach = math.ceil(optics.beam)
        at_x, at_y = model[:, slice(*np.searchsorted(model[1], [top - reach, bottom + reach]))].astype(np.int64)
        paint_discs(fitted, at_x, at_y - top, optics.beam / 2)
        noise = _noise_of_cells(np.concatenate(rows), fitted[::stride] != ALLOWED, cell, stride, optics.central, reach)
        return np.array(peaks), np.array(at_model), noise, peak, squares

    peaks, at_model, cells, peak, squares = zip(*ordered_map(survey_row, range(0, grid.height, cell), threads))
    measured = np.array(cells)
    typical = float(np.median(measured[measured > 0])) if measured.any() else 0.0
    block_peaks = np.concatenate(peaks)
    # No cell counts as quieter than the typical one: most of those that seem so do by chance.
    noise = _spread(np.maximum(measured, typical), cell // BLOCK, block_peaks.shape)
    count = pixels_with_data if allowed is None else int(np.diff(allowed.runs[:, 1:]).sum(dtype=np.int64))
    side = max(1, int(optics.beam / 2))
    beams = len(np.unique(model[1].astype(np.int64) // side * grid.width + model[0] // side))
    chance = math.sqrt(2 * math.log(10 * beams + 1))
    rms = math.sqrt(sum(squares) / max(count, 1))
    return Survey(block_peaks, np.concatenate(at_model), noise, typical, chance, max(peak), rms)


def _noise_of_cells(
    rows: np.ndarray, fitted: np.ndarray, cell: int, stride: int, psf: np.ndarray, lag: int
) -> np.ndarray:
    """The median size of the pixels, or where smooth emission inflates that, of their second differences."""
    width, middle = rows.shape[1], len(psf) // 2
    plain = rows[:, ::stride]
    columns = np.arange(0, width, stride)
    starts = np.minimum(np.searchsorted(columns, np.arange(0, width, cell)), max(0, len(columns) - cell // stride))
    chosen = starts[:, None] + np.arange(min(cell // stride, len(columns)))
    clear = ~fitted[:, ::stride].T[chosen]
    clear |= clear.mean((1, 2), keepdims=True) < _LEAST_CLEAR
    noise = _robust_sigma(plain.T[chosen] * clear)
    if 2 * lag <= middle and 4 * lag < width:
        variance = 6 - 8 * psf[middle, middle + lag] + 2 * psf[middle, middle + 2 * lag]  # noise correlates as the PSF
        if variance > 1:
            at = np.clip(columns, lag, width - 1 - lag)
            rough = rows[:, at - lag] - 2 * rows[:, at] + rows[:, at + lag]
            noise = np.minimum(noise, _ROUGHNESS_MARGIN / math.sqrt(variance) * _robust_sigma(rough.T[chosen] * clear))
    return noise


def _robust_sigma(samples: np.ndarray) -> np.ndarray:
    """Per entry of the first axis. Pixels with no data are 0, and are left out."""
    sizes = np.sort(np.abs(samples).reshape(len(samples), -1))
    count = sizes.shape[1]
    return _MEDIAN_TO_SIGMA * sizes[np.arange(len(sizes)), count - 1 - np.count_nonzero(sizes, axis=1) // 2]


def _spread(cells: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    """Bilinear interpolation from the centres of cells to those of blocks."""
    for axis, size in enumerate(shape):
        place = np.clip((np.arange(size) + 0.5) / factor - 0.5, 0, cells.shape[axis] - 1)
        below, above = (cells.take(bound(place).astype(int), axis) for bound in (np.floor, np.ceil))
        cells = below + np.expand_dims(place % 1, 1 - axis) * (above - below)
    return np.ascontiguousarray(cells, np.float32)

"""The local noise of a residual image, from the image itself. It includes sidelobes and artefacts."""

import math

import numpy as np

from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.deconvolve.islands.windows import IslandMap
from facetflow.stages.deconvolve.psf_set import PsfSet

BLOCK = 16  # pixels on the side of one value of a noise map
_CELL_BEAMS = 16  # side of the cells in which the noise is measured
_SAMPLES_A_SIDE = 32  # of a cell: two to a beam
_LEAST_CLEAR = 0.1  # of a cell
_MEDIAN_TO_SIGMA = 1.4826
_ROUGHNESS_MARGIN = 1.5  # sidelobes are smoother than noise, so their roughness understates them
_ROWS_AT_ONCE = 4  # of cells


def local_noise(image: np.ndarray, fitted: IslandMap, psfs: PsfSet, threads: int) -> tuple[np.ndarray, float]:
    """A map of blocks, (y, x) float32, and the typical value.

    A fit takes noise with it, so the noise is measured away from the `fitted` places wherever there is room.
    """
    height, width = image.shape
    cell = BLOCK * max(4, round(_CELL_BEAMS * psfs.beam / BLOCK))
    rows, columns = (_samples(size, cell) for size in image.shape)
    lag, middle = math.ceil(psfs.beam), len(psfs.central) // 2
    variance = 0.0  # of a second difference; noise is correlated as the PSF is
    if 2 * lag <= middle and 4 * lag < width:
        variance = 6 - 8 * psfs.central[middle, middle + lag] + 2 * psfs.central[middle, middle + 2 * lag]
    inward = np.clip(columns, lag, width - 1 - lag)

    def by_cell(samples: np.ndarray) -> np.ndarray:
        """(row, column, sample) from (y, column, x)."""
        grouped = samples.reshape(-1, rows.shape[1], *columns.shape).swapaxes(1, 2)
        return grouped.reshape(*grouped.shape[:2], -1)

    def measure(first: int) -> np.ndarray:
        """The median size of the pixels, or where smooth emission inflates that, of their second differences."""
        y = rows[first : first + _ROWS_AT_ONCE].ravel()
        lines = image[y]
        clear = by_cell(fitted.cells[y // fitted.cell].take(columns // fitted.cell, 1) == 0)
        clear |= np.count_nonzero(clear, axis=-1, keepdims=True) < _LEAST_CLEAR * clear.shape[-1]
        noise = robust_sigma(by_cell(lines.take(columns, 1)) * clear)
        if variance > 1:
            rough = lines.take(inward - lag, 1) - 2 * lines.take(inward, 1) + lines.take(inward + lag, 1)
            noise = np.minimum(noise, _ROUGHNESS_MARGIN / math.sqrt(variance) * robust_sigma(by_cell(rough) * clear))
        return noise

    cells = np.concatenate(list(ordered_map(measure, range(0, len(rows), _ROWS_AT_ONCE), threads)))
    typical = float(robust_sigma(cells.ravel()) / _MEDIAN_TO_SIGMA)
    # No cell counts as quieter than the typical one: most of those that seem so do by chance.
    return _spread(np.maximum(cells, typical), cell // BLOCK, (-(-height // BLOCK), -(-width // BLOCK))), typical


def robust_sigma(samples: np.ndarray) -> np.ndarray:
    """Along the last axis. Pixels with no data are 0, and are left out."""
    sizes = np.sort(np.abs(samples))
    middle = sizes.shape[-1] - 1 - np.count_nonzero(sizes, axis=-1, keepdims=True) // 2
    return _MEDIAN_TO_SIGMA * np.take_along_axis(sizes, middle, -1)[..., 0]


def _samples(size: int, cell: int) -> np.ndarray:
    """(cell, sample): the pixels that are looked at along one axis. The last cell is moved in to be whole."""
    side = min(cell, size)
    return np.minimum(np.arange(0, size, cell), size - side)[:, None] + np.arange(0, side, -(-side // _SAMPLES_A_SIDE))


def _spread(cells: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    """Bilinear interpolation from the centres of cells to those of blocks."""
    for axis, size in enumerate(shape):
        place = np.clip((np.arange(size) + 0.5) / factor - 0.5, 0, cells.shape[axis] - 1)
        below, above = (cells.take(bound(place).astype(int), axis) for bound in (np.floor, np.ceil))
        cells = below + np.expand_dims(place % 1, 1 - axis) * (above - below)
    return np.ascontiguousarray(cells, np.float32)

"""What a minor cycle works on. An algorithm is a function `minor_cycle(field, options, threads)` that changes it."""

import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from facetflow.ext.minor import ALLOWED, BLOCK, MASKED, Blocks, paint_discs
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.deconvolve.control.residual_stats import strength, weight_across_bands
from facetflow.stages.deconvolve.optics import Optics
from facetflow.stages.deconvolve.solvers.convolution import Convolver, bounding_box, scatter

MASK_RADIUS = 1.5  # in beams, round each peak and each pixel of the model
_FFT_COST = 100  # of a convolution, per pixel, in subtractions of one pixel
_PATIENCE = 8  # whole peaks taken from 16 beams, in which they should have fallen
_CHUNK = 4096  # blocks gathered at once


@dataclass(frozen=True)
class Levels:
    """Maps with one value for each block, in apparent Jy/beam."""

    seed: np.ndarray  # a pixel above this starts an island of the mask
    stop: np.ndarray  # where this minor cycle ends
    threshold: np.ndarray  # where the run ends
    noise: np.ndarray


class Field:
    """One Stokes plane: residual and model, (band, y, x), in apparent flux, and the mask.

    Only the blocks in and near the mask are read and kept up to date. The rest take neither time nor memory.
    """

    def __init__(self, letter: str, optics: Optics, levels: Levels, positive: bool, terms: int) -> None:
        self.letter, self.optics, self.levels = letter, optics, levels
        bands = len(optics.response.bands)
        self.positive, self.terms = (positive, min(terms, bands)) if letter == "I" else (False, bands)
        self.across = weight_across_bands(letter, bands)
        self.cut_short = self.diverged = False  # for an algorithm to set, if it ran out of iterations or ran away
        rows, columns = levels.stop.shape
        shape = rows * BLOCK, (columns | 1) * BLOCK  # a power of two would send every line to the same cache set
        self.residual, self.model = (untouched_zeros((bands, *shape), np.float32) for _ in range(2))
        self.state = untouched_zeros(shape, np.uint8)
        self.active, self.peaks = np.zeros((rows, columns), np.uint8), np.zeros((rows, columns), np.float32)
        self._shares = np.zeros((rows, columns, bands), np.float32)
        self.blocks = Blocks(
            self.residual, self.model, self.state, self.active, self._shares, levels.stop, levels.noise, self.peaks,
            self.across, _PATIENCE * max(1, (BLOCK / optics.beam) ** 2 / 16),
        )  # fmt: skip

    def load(self, cube: Bulk, plane: int, wanted: np.ndarray, allowed: Mask | None) -> None:
        """Read the blocks that are `wanted`, (row, column) bool."""
        optics, grid = self.optics, self.optics.grid
        self.active[wanted] = ALLOWED
        owners, edges = np.zeros(wanted.shape, np.int32), [np.zeros((0, BLOCK, BLOCK), np.int32)]
        for row in np.flatnonzero(wanted.any(1)).tolist():
            strip = Box(0, grid.width, row * BLOCK, (row + 1) * BLOCK) & grid.box
            pixels, labels = cube[:, plane, strip.y0 : strip.y1], optics.facets.labels(strip)
            inside = None if allowed is None else allowed.pixels(strip)
            padding = (0, BLOCK - len(labels)), (0, -grid.width % BLOCK)
            tiled = np.pad(labels.clip(0), padding, "edge").reshape(BLOCK, -1, BLOCK).swapaxes(0, 1)
            columns_wanted = np.flatnonzero(wanted[row])
            shared = columns_wanted[np.ptp(tiled[columns_wanted], (1, 2)) > 0]
            owners[row], owners[row, shared] = tiled[:, 0, 0], ~(sum(map(len, edges)) + np.arange(len(shared)))
            edges.append(tiled[shared])
            for first, last in np.flatnonzero(np.diff(wanted[row], prepend=False, append=False)).reshape(-1, 2):
                lines, columns = strip.slices[0], slice(first * BLOCK, min(last * BLOCK, grid.width))
                usable = optics.usable[labels[:, columns]]
                self.residual[:, lines, columns] = pixels[..., columns]
                self.state[lines, columns] = ALLOWED * (usable if inside is None else usable & inside[:, columns])
                facets = np.where(usable, labels[:, columns], -1).max(0)
                self._shares[row, first:last] = optics.shares[
                    np.maximum.reduceat(facets, np.arange(0, len(facets), BLOCK))
                ]
        self.blocks.set_facets(owners, np.concatenate(edges))

    def make_mask(self, seeded: np.ndarray, x: np.ndarray, y: np.ndarray, radius: float) -> None:
        """Mask all within `radius` of the given pixels, and of those above the seed level in the `seeded` blocks."""

        def above_seed(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            share = self._shares[rows, columns].T[:, :, None, None]
            size = strength(_gather(self.residual, rows, columns), share, self.across)
            return (size > self.levels.seed[rows, columns, None, None]) & (_gather(self.state, rows, columns) > 0)

        paint_discs(self.state, *_pixels(seeded, above_seed), radius)
        paint_discs(self.state, x, y, radius)
        rows, columns = np.nonzero(self.active)
        self.active[rows, columns] |= _gather(self.state, rows, columns).max((1, 2), initial=0)
        self.blocks.refresh(0, self.state.shape[1], 0, self.state.shape[0])

    def mask_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y, sorted by y and then x."""
        return _pixels(self.active & MASKED, lambda *blocks: _gather(self.state, *blocks) & MASKED)

    def model_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that hold flux and may be changed, sorted likewise."""
        return _pixels(
            self.active, lambda *blocks: _gather(self.model, *blocks).any(0) & (_gather(self.state, *blocks) > 0)
        )

    def strength(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return strength(self.residual[:, y, x], self._shares[y // BLOCK, x // BLOCK].T, self.across)

    def add(self, psf: int, x: np.ndarray, y: np.ndarray, flux: np.ndarray) -> None:
        """Add `flux`, (band, pixel), to the model and take its response from the residual. Peaks are left stale."""
        changed = flux.any(0)
        x, y, flux = x[changed], y[changed], flux[:, changed]
        self.model[:, y, x] += flux.astype(np.float32)
        facets, member = np.unique(self.optics.facets.at(x, y), return_inverse=True)
        alike: dict[bytes, list[int]] = {}
        for index, facet in enumerate(facets):
            alike.setdefault(self.optics.coupling(facet).tobytes(), []).append(index)
        for indices in alike.values():
            chosen = np.isin(member, indices)
            self._subtract(psf, self.optics.coupling(facets[indices[0]]), x[chosen], y[chosen], flux[:, chosen])

    def _subtract(self, psf: int, coupling: np.ndarray, x: np.ndarray, y: np.ndarray, flux: np.ndarray) -> None:
        source, stamp = bounding_box(x, y), self.optics.stamp(psf)
        reached = source.grown(self.optics.reach(psf)) & self.optics.grid.box
        blocks = Box(reached.x0 // BLOCK, -(-reached.x1 // BLOCK), reached.y0 // BLOCK, -(-reached.y1 // BLOCK))
        active = self.active[blocks.slices] > 0
        if len(x) * np.count_nonzero(active) <= _FFT_COST * active.size:
            self.blocks.subtract(stamp, coupling, x, y, np.ascontiguousarray(flux.T, float))
            return
        rows, columns = np.nonzero(active)
        rows, columns = rows + blocks.y0, columns + blocks.x0
        span = bounding_box(columns, rows)
        target = Box(span.x0 * BLOCK, span.x1 * BLOCK, span.y0 * BLOCK, span.y1 * BLOCK)
        response = Convolver(stamp, source, target)(scatter(flux, x, y, source))
        self.residual[:, *target.slices] -= response * coupling[self.optics.facets.labels(target)]

    def refresh(self) -> float:
        """Find the peaks again. Returns the highest that is in the mask and above the stop level, or 0."""
        self.blocks.refresh(0, self.state.shape[1], 0, self.state.shape[0])
        return float(self.peaks.max())


def untouched_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that take memory only where they are written; numpy's own would do so in huge pages."""
    pages = mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    return np.ndarray(shape, dtype, pages)


def _gather(image: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(..., block, y, x)."""
    tiled = image.reshape(*image.shape[:-2], image.shape[-2] // BLOCK, BLOCK, image.shape[-1] // BLOCK, BLOCK)
    return tiled.swapaxes(-3, -2)[..., rows, columns, :, :]


def _pixels(blocks: np.ndarray, test: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.nonzero(blocks)
    width = blocks.shape[1] * BLOCK
    keys = [np.zeros(0, np.int64)]
    for start in range(0, len(rows), _CHUNK):
        row, column = rows[start : start + _CHUNK], columns[start : start + _CHUNK]
        block, within = np.divmod(np.flatnonzero(test(row, column)), BLOCK * BLOCK)
        keys.append((row[block] * BLOCK + within // BLOCK) * width + column[block] * BLOCK + within % BLOCK)
    y, x = np.divmod(np.sort(np.concatenate(keys)), width)
    return x, y

"""Finds the bright sources beyond the image, by matching pursuit on the short baselines.

A coarse image several times as wide as the run's is made from a sample of the data, without solutions or a beam. Its
highest peaks are subtracted from that sample and it is made again, so that sidelobes are not taken for sources.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ducc0.wgridder import vis2dirty
from scipy.ndimage import maximum_filter

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, ImageGrid, n_minus_one
from facetflow.stages.core.products.facets import OUTLIER_REACH
from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.core.runtime import log

_WIDER = 4  # than the image
_WIDEST = 1.3  # in direction cosines, which keeps the corners above the horizon
_COARSER = 10  # pixels of the image in one of the search, if its side allows
_SIDES = 256, 2048
_PIXELS_A_FRINGE = 2.5
_MOST_SAMPLES, _FEWEST_SAMPLES = 200_000, 300
_RINGS = 24
_ROUNDS, _PEAKS_A_ROUND = 8, 24
_SHARE_A_ROUND = 0.2  # of its highest peak
_SIGMAS = 8
_MOST_FOUND = 16


def find_outliers(sets: Sequence[Visibilities], grid: ImageGrid, threads: int) -> np.ndarray:
    """(outlier, 2): x and y in the image's pixels, the brightest first."""
    width = min(_WIDER * max(grid.shape) * grid.cell, _WIDEST)
    side = 2 * (int(np.clip(width / grid.cell / _COARSER, *_SIDES)) // 2)
    coarse = replace(grid, width=side, height=side, cell=width / side)
    uvw, values, weight = _short_samples(sets, 1 / (_PIXELS_A_FRINGE * coarse.cell))
    if len(values) < _FEWEST_SAMPLES:
        log.warn("There are too few short baselines to search for outliers. List their positions in image.outliers.")
        return np.zeros((0, 2))
    found, noise = [], 0.0
    for _ in range(_ROUNDS):
        image = _image(uvw, values, weight, coarse, threads)
        noise = 1.4826 * float(np.median(np.abs(image)))
        peaks = _peaks(image, max(_SIGMAS * noise, _SHARE_A_ROUND * image.max()))
        for l, m in zip(*coarse.lm(*peaks.T)):
            fringe = np.exp(2j * np.pi * (uvw @ [l, m, n_minus_one(l, m)]))
            flux = float(weight @ (values * fringe.conj()).real)
            values -= flux * fringe
            found.append((*grid.xy(l, m), flux))
        if not len(peaks):
            break
    return _brightest_outside(np.array(found, float).reshape(-1, 3), grid, _SIGMAS * noise, coarse.cell / grid.cell)


def _short_samples(sets: Sequence[Visibilities], longest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """uvw in wavelengths, values, and weights that sum to 1 and fill the uv plane as a smooth hill."""
    blocks = [(one, block) for one in sets for block in one.blocks if block.weight is not None]
    rng, parts = np.random.default_rng(0), [(np.zeros((0, 3)), np.zeros(0, complex), np.zeros(0))]
    for one, block in blocks:
        assert block.weight is not None
        waves, uvw = one.observation.windows[block.window].frequencies / SPEED_OF_LIGHT, block.uvw[...]
        lengths = np.hypot(uvw[:, 0], uvw[:, 1])
        rows = np.flatnonzero(lengths * waves[0] < longest)
        count = len(rows) * len(waves)
        picked = np.sort(rng.choice(count, min(count, -(-_MOST_SAMPLES // len(blocks))), replace=False))
        row, channel = rows[picked // len(waves)], picked % len(waves)
        values = block.values["I" if "I" in block.values else next(iter(block.values))]
        parts.append((uvw[row] * waves[channel, None], values[...][row, channel], block.weight[...][row, channel]))
    uvw, values, weight = map(np.concatenate, zip(*parts))
    radius = np.hypot(uvw[:, 0], uvw[:, 1]) / longest
    uvw, values, weight, radius = (array[(weight > 0) & (radius < 1)] for array in (uvw, values, weight, radius))
    ring = (_RINGS * radius).astype(int)
    density = np.bincount(ring, weight, _RINGS) / (np.arange(_RINGS) + 0.5)
    weight = weight * np.cos(radius * np.pi / 2) / (density + np.median(density))[ring]
    return uvw, values, weight / max(weight.sum(), 1e-300)


def _image(uvw: np.ndarray, values: np.ndarray, weight: np.ndarray, grid: ImageGrid, threads: int) -> np.ndarray:
    """(y, x), Jy/beam."""
    image = vis2dirty(
        uvw=uvw * [1, -1, 1],  # ducc's first axis then runs west, and its second north
        freq=np.array([SPEED_OF_LIGHT]),
        vis=(weight * values).astype(np.complex64)[:, None],
        npix_x=grid.width,
        npix_y=grid.height,
        pixsize_x=grid.cell,
        pixsize_y=grid.cell,
        epsilon=1e-3,
        do_wgridding=True,
        divide_by_n=False,
        nthreads=threads,
    )
    return image.T


def _peaks(image: np.ndarray, level: float) -> np.ndarray:
    """(peak, 2): x and y between pixels, from a parabola along each axis; the highest first."""
    y, x = np.array(np.nonzero(((image == maximum_filter(image, 3)) & (image > level))[1:-1, 1:-1])) + 1
    order = np.argsort(-image[y, x], kind="stable")[:_PEAKS_A_ROUND]
    y, x = y[order], x[order]
    before, after = (np.array([image[y, x + step], image[y + step, x]]) for step in (-1, 1))
    return ([x, y] + (after - before) / (2 * np.maximum(2 * image[y, x] - before - after, 1e-30))).T


def _brightest_outside(found: np.ndarray, grid: ImageGrid, level: float, coarseness: float) -> np.ndarray:
    """`found` is (peak, 3): x, y and flux. A peak beside a brighter one is a part of it, or its error."""
    found = found[np.argsort(-found[:, 2], kind="stable")]
    apart = np.abs(found[:, None, :2] - found[:, :2]).max(-1, initial=0)
    near = max(OUTLIER_REACH / 2, 2 * _PIXELS_A_FRINGE * coarseness)
    leads = ~np.tril(apart < near, -1).any(1) & (found[:, 2] > level)
    outside = ((found[:, :2] < -0.5) | (found[:, :2] > [grid.width - 0.5, grid.height - 0.5])).any(1)
    return found[leads & outside, :2][:_MOST_FOUND]

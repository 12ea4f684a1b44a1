"""A user's mask, from a FITS image on any grid."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs import WCS

from facetflow.stages.core.maths.geometry import ImageGrid, convert_frame
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.fits_sky import celestial_frame, open_image
from facetflow.stages.deconvolve.field import untouched_zeros

_STRIP_PIXELS = 1 << 19
_TOLERANCE = 0.01  # pixels


def read_fits_mask(path: Path, grid: ImageGrid) -> Mask:
    """A pixel may be cleaned if it lies on one that is neither zero nor NaN, in any plane."""
    with open_image(path, "a FITS mask") as (header, data):
        wcs = WCS(header)
        frame = celestial_frame(wcs, path)
        planes = np.moveaxis(data, [data.ndim - 1 - wcs.wcs.lat, data.ndim - 1 - wcs.wcs.lng], [-2, -1])
        lit = _lit_runs(planes, grid)
        sky = wcs.sub([wcs.wcs.lng + 1, wcs.wcs.lat + 1])
    if not len(lit.runs):
        raise InputError(f"The mask {path} is zero or NaN everywhere, so nothing could be cleaned. Give another mask.")
    shift = _whole_pixel_shift(sky, frame, grid)
    if shift is None:
        log.warn(f"The mask {path} is not on the image's pixels, and was reprojected.")
        mask = _reproject(lit, sky, frame, grid)
    else:
        runs = lit.runs - shift[[1, 0, 0]]
        runs[:, 1:] = runs[:, 1:].clip(0, grid.width)
        kept = (runs[:, 0] >= 0) & (runs[:, 0] < grid.height) & (runs[:, 1] < runs[:, 2])
        mask = Mask(grid, runs[kept].astype(np.int32))
    if not len(mask.runs):
        raise InputError(f"No non-zero pixel of the mask {path} lies on the image. Give a mask of this field.")
    return mask


def _lit_runs(planes: np.ndarray, grid: ImageGrid) -> Mask:
    """In the file's own pixels."""
    own = replace(grid, width=planes.shape[-1], height=planes.shape[-2])
    runs = []
    for strip in own.strips(_STRIP_PIXELS):
        sizes = np.abs(planes[..., strip.y0 : strip.y1, :].astype(np.float32)).reshape(-1, *strip.shape)
        lit = np.fmax.reduce(sizes) > 0
        runs.append(Mask.from_pixels(replace(own, height=len(lit)), lit).runs + np.array([strip.y0, 0, 0], np.int32))
    return Mask(own, np.concatenate(runs))


def _file_pixels(sky: Any, frame: str, grid: ImageGrid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(2, point): where pixels of the image lie in the file; NaN where its projection does not reach."""
    radec = convert_frame(grid.centre.radec(np.stack(grid.lm(x, y), -1)), grid.centre.frame, frame)
    return sky.wcs_world2pix(np.degrees(radec), 0).T


def _whole_pixel_shift(sky: Any, frame: str, grid: ImageGrid) -> np.ndarray | None:
    reach = np.minimum([grid.width / 2, grid.height / 2], 0.7 / grid.cell)
    places = (np.mgrid[-1:2, -1:2].reshape(2, -1).T * reach + [grid.width // 2, grid.height // 2]).T
    shifts = _file_pixels(sky, frame, grid, *places) - places
    shift = np.round(shifts[:, :1])
    return shift[:, 0].astype(np.int64) if (np.abs(shifts - shift) < _TOLERANCE).all() else None


def _reproject(lit: Mask, sky: Any, frame: str, grid: ImageGrid) -> Mask:
    """Each pixel of the image looks up the file's at its centre. The file's runs are marked on the image too, by
    their ends and middles, so that a small region of a finer mask is not lost between those centres."""
    inside = untouched_zeros(grid.shape, bool)
    y, x0, x1 = lit.runs.T.astype(np.int64)
    radec = np.radians(sky.wcs_pix2world(np.stack([[x0, (x0 + x1 - 1) // 2, x1 - 1], [y] * 3], -1).reshape(-1, 2), 0))
    l, m, n = grid.centre.lmn(convert_frame(radec[np.isfinite(radec).all(1)], frame, grid.centre.frame)).T
    at_x, at_y = np.rint(grid.xy(l, m)).astype(np.int64)
    on = (n > 0) & (at_x >= 0) & (at_x < grid.width) & (at_y >= 0) & (at_y < grid.height)
    inside[at_y[on], at_x[on]] = True

    stride = lit.grid.width + 1
    edges = np.stack([y * stride + x0, y * stride + x1], 1).ravel()
    for strip in grid.strips(_STRIP_PIXELS):
        rows, columns = np.mgrid[strip.slices].reshape(2, -1)
        with np.errstate(invalid="ignore"):
            at_x, at_y = np.rint(_file_pixels(sky, frame, grid, columns, rows))
            keys = np.where((at_x >= 0) & (at_x < stride), at_y * stride + at_x, -1)
        inside[strip.slices] |= (np.searchsorted(edges, keys, "right") % 2 == 1).reshape(strip.shape)
    return Mask.from_pixels(grid, inside)

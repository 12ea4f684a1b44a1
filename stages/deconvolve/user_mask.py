"""A user's mask, from FITS images on any grid and from DS9 region files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.formats.regions import Shape, read_regions
from facetflow.stages.core.maths.geometry import Box, ImageGrid, convert_frame, unit_vectors
from facetflow.stages.core.parsing.positions import mean_direction
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_STRIP_PIXELS = 1 << 19
_TOLERANCE = 0.01  # pixels
_FITS_SUFFIXES = (".fits", ".fit", ".fts", ".fz")
_FITS_STARTS = (b"SIMPLE", b"\x1f\x8b", b"\x1f\x9d", b"BZh", b"PK\x03\x04", b"\xfd7zXZ")  # plain, or compressed


def read_user_mask(paths: Iterable[str | Path], grid: ImageGrid, may_be_empty: bool = False) -> Mask:
    """The union of the files. One that adds no pixel is an error if that leaves nothing to clean, else a warning.

    `may_be_empty` is for files that only add to the automatic mask.
    """
    masks, complaints = [], []
    for path in map(Path, paths):
        mask, if_empty = _from_fits(path, grid) if _is_fits(path) else _from_regions(path, grid)
        if len(mask.runs):
            masks.append(mask)
        else:
            complaints.append(if_empty)
    if complaints and not masks and not may_be_empty:
        raise InputError(f"{' '.join(complaints)} Nothing could be cleaned. Give a mask of this field.")
    for complaint in complaints:
        log.warn(f"{complaint} It adds nothing to the mask.")
    return Mask.union(grid, masks)


def _is_fits(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix.lower() in _FITS_SUFFIXES or file.read(8).startswith(_FITS_STARTS)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a FITS mask or a DS9 region file.") from None


def _from_regions(path: Path, grid: ImageGrid) -> tuple[Mask, str]:
    """The pixels in any shape and in no excluded one, and what to say if there are none.

    If the file has only exclusions, the rest of the image is inside.
    """
    if not (shapes := read_regions(path)):
        return Mask.empty(grid), f"The mask {path} has no shapes."
    added, removed = (
        [part for shape in shapes if shape.excluded == excluded for part in _drawn(shape, grid)]
        for excluded in (False, True)
    )
    if all(shape.excluded for shape in shapes):
        added = [Mask(grid, np.array([(y, 0, grid.width) for y in range(grid.height)], np.int32))]
    return Mask.union(grid, added, removed), f"No region of the mask {path} lies on the image."


def _drawn(shape: Shape, grid: ImageGrid) -> Iterator[Mask]:
    """The pixels whose centres are in the shape, in strips. A point, or a shape between centres, takes the nearest."""
    middle = mean_direction(shape.radec)
    l, m, n = grid.centre.lmn(convert_frame([middle.ra, middle.dec], shape.frame, grid.centre.frame))
    x, y = (round(float(value)) for value in grid.xy(l, m))
    nearest = Box(x, x + 1, y, y + 1)
    # The projection stretches no distance, so the shape is within its own radius of its middle.
    to_vertices = np.linalg.norm(unit_vectors(shape.radec) - middle.axes[2], axis=1).max()
    radius = min(2.0, to_vertices + np.hypot(*shape.half_axes))
    box, found = nearest.grown(int(radius / grid.cell) + 2) & grid.box, False
    if shape.kind != "point" and not box.empty:
        rows = max(1, _STRIP_PIXELS // box.shape[1])
        for strip in (replace(box, y0=y0, y1=min(y0 + rows, box.y1)) for y0 in range(box.y0, box.y1, rows)):
            inside = shape.contains(_positions(grid, shape.frame, *np.mgrid[strip.slices].reshape(2, -1)[::-1]))
            found |= bool(inside.any())
            yield Mask.from_box(grid, strip, inside.reshape(strip.shape))
    if not found and n > 0 and not (nearest & grid.box).empty:
        yield Mask.from_box(grid, nearest, np.ones((1, 1), bool))


def _from_fits(path: Path, grid: ImageGrid) -> tuple[Mask, str]:
    """The pixels that lie on one that is neither zero nor NaN, in any plane, and what to say if there are none."""
    from astropy.wcs import WCS

    from facetflow.stages.core.sky.fits_sky import celestial_frame, open_image

    with open_image(path, "a FITS mask") as (header, data):
        wcs = WCS(header)
        frame = celestial_frame(wcs, path)
        planes = np.moveaxis(data, [data.ndim - 1 - wcs.wcs.lat, data.ndim - 1 - wcs.wcs.lng], [-2, -1])
        lit = _lit_runs(planes, grid)
        sky = wcs.sub([wcs.wcs.lng + 1, wcs.wcs.lat + 1])
    if not len(lit.runs):
        return Mask.empty(grid), f"The mask {path} is zero or NaN everywhere."
    shift = _whole_pixel_shift(sky, frame, grid)
    if shift is None:
        log.warn(f"The mask {path} is not on the image's pixels, and was reprojected.")
        mask = _reproject(lit, sky, frame, grid)
    else:
        runs = lit.runs - shift[[1, 0, 0]]
        runs[:, 1:] = runs[:, 1:].clip(0, grid.width)
        kept = (runs[:, 0] >= 0) & (runs[:, 0] < grid.height) & (runs[:, 1] < runs[:, 2])
        mask = Mask(grid, runs[kept].astype(np.int32))
    return mask, f"No non-zero pixel of the mask {path} lies on the image."


def _lit_runs(planes: np.ndarray, grid: ImageGrid) -> Mask:
    """In the file's own pixels."""
    own = replace(grid, width=planes.shape[-1], height=planes.shape[-2])
    runs = []
    for strip in own.strips(_STRIP_PIXELS):
        sizes = np.abs(planes[..., strip.y0 : strip.y1, :].astype(np.float32)).reshape(-1, *strip.shape)
        runs.append(Mask.from_box(own, strip, np.fmax.reduce(sizes) > 0).runs)
    return Mask(own, np.concatenate(runs))


def _positions(grid: ImageGrid, frame: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(point, 2): RA and Dec of pixels of the image."""
    return convert_frame(grid.centre.radec(np.stack(grid.lm(x, y), -1)), grid.centre.frame, frame)


def _file_pixels(sky: Any, frame: str, grid: ImageGrid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(2, point): where pixels of the image lie in the file; NaN where its projection does not reach."""
    return sky.wcs_world2pix(np.degrees(_positions(grid, frame, x, y)), 0).T


def _whole_pixel_shift(sky: Any, frame: str, grid: ImageGrid) -> np.ndarray | None:
    reach = np.minimum([grid.width / 2, grid.height / 2], 0.7 / grid.cell)
    places = (np.mgrid[-1:2, -1:2].reshape(2, -1).T * reach + [grid.width // 2, grid.height // 2]).T
    shifts = _file_pixels(sky, frame, grid, *places) - places
    shift = np.round(shifts[:, :1])
    return shift[:, 0].astype(np.int64) if (np.abs(shifts - shift) < _TOLERANCE).all() else None


def _reproject(lit: Mask, sky: Any, frame: str, grid: ImageGrid) -> Mask:
    """Each pixel of the image looks up the file's at its centre. The file's runs are marked on the image too, by
    their ends and middles, so that a small region of a finer mask is not lost between those centres."""
    y, x0, x1 = lit.runs.T.astype(np.int64)
    radec = np.radians(sky.wcs_pix2world(np.stack([[x0, (x0 + x1 - 1) // 2, x1 - 1], [y] * 3], -1).reshape(-1, 2), 0))
    l, m, n = grid.centre.lmn(convert_frame(radec[np.isfinite(radec).all(1)], frame, grid.centre.frame)).T
    at_x, at_y = np.rint(grid.xy(l, m)).astype(np.int64)
    on = (n > 0) & (at_x >= 0) & (at_x < grid.width) & (at_y >= 0) & (at_y < grid.height)
    parts = [Mask(grid, np.stack([at_y[on], at_x[on], at_x[on] + 1], 1))]  # union puts them in order

    stride = lit.grid.width + 1
    edges = np.stack([y * stride + x0, y * stride + x1], 1).ravel()
    for strip in grid.strips(_STRIP_PIXELS):
        rows, columns = np.mgrid[strip.slices].reshape(2, -1)
        with np.errstate(invalid="ignore"):
            at_x, at_y = np.rint(_file_pixels(sky, frame, grid, columns, rows))
            keys = np.where((at_x >= 0) & (at_x < stride), at_y * stride + at_x, -1)
        parts.append(Mask.from_box(grid, strip, (np.searchsorted(edges, keys, "right") % 2 == 1).reshape(strip.shape)))
    return Mask.union(grid, parts)

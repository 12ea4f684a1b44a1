"""Sky models as FITS images in Jy/pixel, with any projection and order of axes."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs import WCS

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.maths.stokes import STOKES
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.fits_sky import celestial_frame, open_image

_STEEPEST_INDEX = 3  # beyond the outermost planes
_FLUX_UNIT = re.compile(r"([mu]?)jy(?:/?(pix(?:el)?s?|beam)(?:\^?-1)?)?")


@dataclass(frozen=True)
class _PlaneSpectra:
    """A power law from each plane to the next, or a straight line where the flux is zero or changes sign."""

    frequencies: np.ndarray  # (plane,) ascending
    flux: np.ndarray  # (pixel, stokes, plane)

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        if len(self.frequencies) == 1:
            return np.repeat(self.flux, len(frequencies), 2)
        known, wanted = np.log(self.frequencies), np.log(frequencies)
        inside = wanted.clip(known[0], known[-1])
        below = (np.searchsorted(known, inside, "right") - 1).clip(0, len(known) - 2)
        low, high = self.flux[..., below], self.flux[..., below + 1]
        step, offset = np.diff(known)[below], inside - known[below]
        alike = low * high > 0
        index = np.log(np.divide(high, low, out=np.ones_like(low), where=alike)) / step
        exponent = index * offset + index.clip(-_STEEPEST_INDEX, _STEEPEST_INDEX) * (wanted - inside)
        return np.where(alike, low * np.exp(exponent), low + (high - low) * offset / step)


def read_fits_model(path: Path) -> Components:
    with open_image(path, "a model image, in Jy/pixel") as (header, data):
        return _components(header, data, path)


def _components(header: Any, data: np.ndarray, path: Path) -> Components:
    scale = _jansky_per_unit(header, path)
    wcs = WCS(header)
    frame = celestial_frame(wcs, path)
    stokes_axis = next((axis for axis, name in enumerate(wcs.wcs.ctype) if name.upper().startswith("STOKES")), -1)
    planes = _planes(data, wcs.naxis, [stokes_axis, wcs.wcs.spec, wcs.wcs.lat, wcs.wcs.lng], path)
    letters = _stokes_letters(wcs, stokes_axis, len(planes), path)
    frequencies = _frequencies(wcs, planes.shape[1], path)
    y, x, flux = _lit_pixels(planes, letters, path)
    sky = wcs.sub([wcs.wcs.lng + 1, wcs.wcs.lat + 1])
    radec = np.radians(np.stack(sky.all_pix2world(x, y, 0), -1))
    if not np.isfinite(radec).all():
        raise InputError(f"{path} has flux in pixels that are off the sky. Check its cell and reference pixel.")
    kept = [letters.index(letter) for letter in STOKES if letter in letters]
    order = np.argsort(frequencies)
    spectra = _PlaneSpectra(frequencies[order], scale * flux[:, kept][..., order])
    grid = _grid(sky, planes.shape[2:], frame)
    return Components(radec, frame, "".join(letters[k] for k in kept), spectra, grid=grid, smooth=len(order) == 1)


def _jansky_per_unit(header: Any, path: Path) -> float:
    given = str(header.get("BUNIT") or "").strip()
    match = _FLUX_UNIT.fullmatch(given.lower().replace(" ", ""))
    if not given:
        log.warn(f"{path} has no BUNIT, and is taken to be in Jy/pixel.")
        return 1.0
    # WSClean labels its models Jy/beam, and marks them by a beam of no size.
    if match and match[2] == "beam" and header.get("BMAJ") == 0 and not match[1]:
        log.warn(
            f"{path} is labelled Jy/beam but its beam has no size, as in WSClean's models; it is read as Jy/pixel."
        )
    elif not match or match[2] == "beam":
        raise InputError(
            f"{path} is in {given}, but a model is in Jy/pixel. Give the model image, not the restored one; "
            "if this is the model, set its BUNIT to Jy/pixel."
        )
    return {"": 1.0, "m": 1e-3, "u": 1e-6}[match[1]]


def _planes(data: np.ndarray, count: int, axes: list[int], path: Path) -> np.ndarray:
    """A view of the data as (stokes, freq, y, x), given those FITS axes; -1 stands for one that is absent."""
    cube = data.T[(..., *[None] * (count - data.ndim + 2))]  # FITS order, and two spare axes
    order = [axis if axis >= 0 else count + spare for spare, axis in enumerate(axes)]
    others = [axis for axis in range(cube.ndim) if axis not in order]
    if long := [axis + 1 for axis in others if cube.shape[axis] > 1]:
        raise InputError(f"{path}: axis {long[0]} has several planes but is neither FREQ nor STOKES. Set its CTYPE.")
    return cube.transpose(others + order)[(0,) * len(others)]


def _stokes_letters(wcs: WCS, axis: int, count: int, path: Path) -> str:
    if axis < 0:
        return "I"
    codes = wcs.sub([axis + 1]).wcs_pix2world(np.arange(count), 0)[0].round(6).tolist()
    if not set(codes) <= {1, 2, 3, 4} or len(set(codes)) < count:
        raise InputError(
            f"{path} has the Stokes codes {codes[:8]}, but only 1 to 4 (I, Q, U, V) can be used. Convert it."
        )
    return "".join(STOKES[int(code) - 1] for code in codes)


def _frequencies(wcs: WCS, count: int, path: Path) -> np.ndarray:
    if count == 1:
        return np.ones(1)
    spectral = wcs.sub([wcs.wcs.spec + 1])
    if not spectral.wcs.ctype[0].startswith("FREQ"):
        spectral.wcs.sptr("FREQ-???")
    values = spectral.wcs_pix2world(np.arange(count), 0)[0]
    if not (values > 1e5).all() or len(np.unique(values)) < count:
        raise InputError(f"{path} has planes from {values[0]:g} to {values[-1]:g} Hz. Correct its frequency axis.")
    return values


def _lit_pixels(planes: np.ndarray, letters: str, path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y, x and the (pixel, stokes, freq) values of those that have flux. One blank in every plane has none."""
    blank_planes = np.ones(planes.shape[:2], bool)
    rows = max(1, (1 << 22) // math.prod(planes[:, :, 0].shape))
    found, blank_pixels, holes = [], 0, 0
    for start in range(0, planes.shape[2], rows):
        strip = planes[:, :, start : start + rows]
        if np.isinf(strip).any():
            raise InputError(f"{path} has infinite pixels. Make the model again.")
        blank = np.isnan(strip)
        blank_planes &= blank.all((2, 3))
        y, x = np.nonzero(((strip != 0) & ~blank).any((0, 1)))
        blank_pixels += int(blank.any((0, 1)).sum())
        holes += int(blank[:, :, y, x].any((0, 1)).sum())
        found.append((y + start, x, np.nan_to_num(np.moveaxis(strip[:, :, y, x], -1, 0).astype(float))))
    if blank_planes.any():
        stokes, plane = np.argwhere(blank_planes)[0]
        raise InputError(
            f"{path}: frequency plane {plane} of Stokes {letters[stokes]} is all NaN, as an empty band or a diverged "
            "run leaves it. Remove or fill that plane, or make the model again."
        )
    if blank_pixels:
        partly = f", {holes} of them with flux in other planes" if holes else ""
        log.warn(f"{path} has NaN in {blank_pixels} pixels{partly}; those values are read as zero.")
    y, x, flux = (np.concatenate(column) for column in zip(*found))
    return y, x, flux


def _grid(sky: WCS, shape: tuple[int, ...], frame: str) -> ImageGrid | None:
    """The grid of ours that has the file's pixels among its own, if there is one."""
    reference = np.round(sky.wcs.crpix - 1).astype(int)
    size = np.array(shape[::-1])
    sides = np.where(reference == size // 2, size, 2 * np.maximum(reference, size - 1 - reference) + 1)
    centre = Direction(math.radians(sky.wcs.crval[0] % 360), math.radians(sky.wcs.crval[1]), frame)
    grid = ImageGrid(int(sides[0]), int(sides[1]), math.radians(abs(sky.pixel_scale_matrix[1, 1])), centre)
    if not grid.cell or not sky.wcs.ctype[0].endswith("SIN"):
        return None
    reach = np.minimum(size, 0.5 / grid.cell)
    offsets = np.array([[1, 0], [0, 1], [-1, -1]]) * reach
    l, m, _ = centre.lmn(np.radians(sky.all_pix2world(reference + offsets, 0))).T
    return grid if np.abs(np.stack(grid.xy(l, m), -1) - sides // 2 - offsets).max() < 1e-4 else None

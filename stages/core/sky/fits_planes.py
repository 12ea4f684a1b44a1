"""One FITS model image: its unit, its planes and the pixels that have flux."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs import WCS

from facetflow.stages.core.maths.stokes import STOKES
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.statistics import record_statistic
from facetflow.stages.core.sky.fits_sky import celestial_frame, open_image

_FLUX_UNIT = re.compile(r"([mu]?)jy(?:/?(pix(?:el)?s?|beam)(?:\^?-1)?)?")
_MODEL_NAME = re.compile(r"(?:^|[-._])model(?:[-._](?:f?pb|int|app|tt0))?\.fits?(?:\.gz)?$", re.IGNORECASE)
_MODEL_WRITERS = ("wsclean", "ddfacet")  # they label models Jy/beam
_ROUNDING = 1e-7  # of the peak: what single-precision FFTs leave in the empty parts of a multi-scale model
_EMPTY_SHARE = 0.2  # of a model's pixels at least; noise or sidelobes fill every other image
_LOWEST_FREQUENCY = 1e5  # Hz; anything lower is a placeholder, or in another unit


@dataclass(frozen=True)
class ModelImage:
    path: Path
    sky: WCS  # the two celestial axes
    frame: str
    shape: tuple[int, ...]  # (y, x)
    stokes: str
    frequencies: np.ndarray  # (plane,) Hz; 0 if the only plane states none
    pixels: np.ndarray  # (pixel,) ascending y * width + x of those that have flux
    flux: np.ndarray  # (pixel, stokes, plane) Jy
    approximate: bool  # a picture of a model of ours whose sources lie between pixels


def read_model_image(path: Path) -> ModelImage:
    with open_image(path, "a model image, in Jy/pixel") as (header, data):
        wcs = WCS(header)
        frame = celestial_frame(wcs, path)
        stokes_axis = next((axis for axis, name in enumerate(wcs.wcs.ctype) if name.upper().startswith("STOKES")), -1)
        planes = _planes(data, wcs.naxis, [stokes_axis, wcs.wcs.spec, wcs.wcs.lat, wcs.wcs.lng], path)
        letters = _stokes_letters(wcs, stokes_axis, len(planes), path)
        frequencies = _frequencies(wcs, planes.shape[1], path)
        sky = wcs.sub([wcs.wcs.lng + 1, wcs.wcs.lat + 1])
        scale = _jansky_per_unit(header, planes, sky, path)
        y, x, flux = _lit_pixels(planes, letters, path)
        pixels, approximate = y * planes.shape[3] + x, header.get("FFAPPROX") is True
        return ModelImage(path, sky, frame, planes.shape[2:], letters, frequencies, pixels, scale * flux, approximate)


def _jansky_per_unit(header: Any, planes: np.ndarray, sky: WCS, path: Path) -> float:
    given = str(header.get("BUNIT") or "").strip()
    match = _FLUX_UNIT.fullmatch(given.lower().replace(" ", ""))
    if not given:
        log.warn(f"{path} has no BUNIT, and is taken to be in Jy/pixel.")
        return 1.0
    if not match or (match[2] == "beam" and (match[1] or not _is_mislabelled_model(header, planes, sky, path))):
        raise InputError(
            f"{path} is in {given}, but a model is in Jy/pixel. Give the model image, not the restored one; "
            "if this is the model, set its BUNIT to Jy/pixel."
        )
    return {"": 1.0, "m": 1e-3, "u": 1e-6}[match[1]]


def _is_mislabelled_model(header: Any, planes: np.ndarray, sky: WCS, path: Path) -> bool:
    """WSClean and DDFacet give models the header of a restored image, so the pixels and the name have to tell.

    A model is empty in good part, and it may have a peak sharper than any that was convolved with the beam.
    """
    plane = max(
        (plane for cube in planes for plane in cube), key=lambda plane: np.fmax.reduce(abs(plane), None, initial=0)
    )
    size = np.nan_to_num(abs(plane), posinf=0)
    is_empty = np.count_nonzero(abs(plane) <= _ROUNDING * size.max()) > _EMPTY_SHARE * plane.size
    is_named = bool(_MODEL_NAME.search(path.name))
    width = float(header.get("BMIN") or header.get("BMAJ") or 0) / np.hypot(*sky.pixel_scale_matrix).max()
    is_sharp = _is_sharper_than(size, width or 2)
    if width:
        from_writer = str(header.get("ORIGIN", "")).lower().startswith(_MODEL_WRITERS)
        certain, likely = is_sharp and (is_named or (from_writer and is_empty)), is_named and is_empty
    else:
        convolved = "conv" in path.name.lower()
        certain = not convolved and (is_empty or (is_named and is_sharp))
        likely = not convolved and (is_named or header.get("BMAJ") == 0)
    if likely and not certain:
        log.warn(
            f"{path} is labelled Jy/beam, as some imagers label their models, and is read as Jy/pixel. "
            "If it was convolved with a beam, its fluxes come out too high; give the model image."
        )
    return bool(certain or likely)


def _is_sharper_than(size: np.ndarray, fwhm: float) -> bool:
    """Beside the peak p of a Gaussian so many pixels wide, opposite pixels have the product p^2 2^(-8/fwhm^2)."""
    y, x = np.unravel_index(size.argmax(), size.shape)
    if not (0 < y < len(size) - 1 and 0 < x < size.shape[1] - 1):
        return False
    near = size[y - 1 : y + 2, x - 1 : x + 2].astype(float) / size[y, x]
    return bool(min(near[0, 1] * near[2, 1], near[1, 0] * near[1, 2]) < 0.25 * 2 ** (-8 / fwhm**2))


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
    if count == 1 and (wcs.wcs.spec < 0 or not wcs.wcs.ctype[wcs.wcs.spec].startswith("FREQ")):
        return np.zeros(1)
    spectral = wcs.sub([wcs.wcs.spec + 1])
    if not spectral.wcs.ctype[0].startswith("FREQ"):
        spectral.wcs.sptr("FREQ-???")
    values = spectral.wcs_pix2world(np.arange(count), 0)[0]
    if count == 1:
        return values * (values > _LOWEST_FREQUENCY)
    if not (values > _LOWEST_FREQUENCY).all() or len(np.unique(values)) < count:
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
        share = blank_pixels / math.prod(planes.shape[2:])
        record_statistic(f"the pixels of {path} are NaN in some plane", share, "", "Those values are read as zero.")
    y, x, flux = (np.concatenate(column) for column in zip(*found))
    return y, x, flux

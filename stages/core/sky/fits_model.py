"""Sky models as FITS images, with any projection and order of axes: one file, or one for each band or Stokes letter."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.wcs import WCS

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.maths.stokes import STOKES
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.statistics import record_statistic
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.fits_planes import ModelImage, read_model_image

_STEEPEST_INDEX = 3  # beyond the outermost planes


@dataclass(frozen=True)
class _PlaneSpectra:
    """A power law from each plane to the next, or a straight line where the flux is zero or changes sign.

    Beside a plane that is wholly empty, as that of a flagged band is, the nearest plane holds.
    """

    frequencies: np.ndarray  # (plane,) ascending
    flux: np.ndarray  # (pixel, stokes, plane)
    filled: np.ndarray  # (plane,) bool

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        if len(self.frequencies) == 1:
            return np.repeat(self.flux, len(frequencies), 2)
        known, wanted = np.log(self.frequencies), np.log(frequencies)
        inside = wanted.clip(known[0], known[-1])
        below = (np.searchsorted(known, inside, "right") - 1).clip(0, len(known) - 2)
        low, high = self.flux[..., below], self.flux[..., below + 1]
        step, offset = np.diff(known)[below], inside - known[below]
        offset = np.where(self.filled[below] & self.filled[below + 1], offset, step * (offset > step / 2))
        alike = low * high > 0
        index = np.log(np.divide(high, low, out=np.ones_like(low), where=alike)) / step
        exponent = index * offset + index.clip(-_STEEPEST_INDEX, _STEEPEST_INDEX) * (wanted - inside)
        return np.where(alike, low * np.exp(exponent), low + (high - low) * offset / step)


def read_fits_model(paths: Sequence[Path]) -> Components:
    """Several files are the planes of one cube."""
    images = [read_model_image(path) for path in paths]
    first, name = images[0], f"{paths[0]}" + f" and {len(paths) - 1} more" * (len(paths) > 1)
    if any(image.approximate for image in images):
        log.warn(
            f"{name} is only a picture of a model whose sources lie between pixels. "
            "The exact model is that run's model.h5 or sources.txt."
        )
    stokes, frequencies, pixels, flux = _joined(images)
    y, x = np.divmod(pixels, first.shape[1])
    radec = np.radians(np.stack(first.sky.all_pix2world(x, y, 0), -1))
    if not np.isfinite(radec).all():
        raise InputError(f"{name} has flux in pixels that are off the sky. Check its cell and reference pixel.")
    filled = np.asarray(flux.any((0, 1)))
    if filled.any() and not filled.all():
        where = ", ".join(f"{frequency / 1e6:.6g} MHz" for frequency in frequencies[~filled][:8])
        advice = "No flux is predicted for the channels nearest to them. If they hold data, make the model again."
        is_line = filled.mean() < 0.5  # most planes of a spectral line's model are empty
        record_statistic(f"the planes of {name} are empty", 1 - filled.mean(), where, advice, warn=not is_line)
    spectra = _PlaneSpectra(frequencies, flux, filled)
    grid = _grid(first.sky, first.shape, first.frame)
    return Components(radec, first.frame, stokes, spectra, grid=grid, smooth=len(frequencies) == 1)


def _joined(images: Sequence[ModelImage]) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """The Stokes letters, ascending frequencies, pixels and (pixel, stokes, plane) fluxes of them all."""
    first = images[0]
    stokes = "".join(letter for letter in STOKES if any(letter in image.stokes for image in images))
    frequencies = np.unique(np.concatenate([image.frequencies for image in images]))
    pixels = functools.reduce(np.union1d, (image.pixels for image in images))
    flux, given_by = np.zeros((len(pixels), len(stokes), len(frequencies))), dict[tuple[str, float], Path]()
    for image in images:
        if not _same_pixels(first, image):
            raise InputError(
                f"{first.path} and {image.path} have different pixels, so they are not planes of one model. "
                "Predict one, and then the other with --mode add."
            )
        if len(frequencies) > 1 and not image.frequencies.all():
            raise InputError(f"{image.path} states no frequency, so it cannot be one band of a model. Give it alone.")
        for plane in ((letter, frequency) for letter in image.stokes for frequency in image.frequencies.tolist()):
            if (other := given_by.setdefault(plane, image.path)) != image.path:
                raise InputError(
                    f"{other} and {image.path} both hold Stokes {plane[0]} at {plane[1] / 1e6:.6g} MHz. Give one of "
                    "them; for their sum, predict the other afterwards with --mode add."
                )
        letters = np.array([stokes.index(letter) for letter in image.stokes])
        planes = np.searchsorted(frequencies, image.frequencies)
        flux[np.ix_(np.searchsorted(pixels, image.pixels), letters, planes)] = image.flux
    for letter, frequency in ((letter, frequency) for letter in stokes for frequency in frequencies.tolist()):
        if (letter, frequency) not in given_by:
            raise InputError(
                f"None of the files given with {first.path} holds Stokes {letter} at {frequency / 1e6:.6g} MHz. "
                "Give every Stokes parameter in every band."
            )
    return stokes, frequencies, pixels, flux


def _same_pixels(first: ModelImage, other: ModelImage) -> bool:
    if (first.shape, first.frame) != (other.shape, other.frame):
        return False
    probes = first.sky.wcs.crpix + np.array([[0, 0], [1, 0], [0, 1]]) * min(first.shape) / 4
    return bool(np.allclose(other.sky.all_world2pix(first.sky.all_pix2world(probes, 1), 1), probes, 0, 1e-3))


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

"""Reads WSClean's model images, which pipelines edit, for -predict and -continue."""

import functools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from facetflow.stages.core.formats.measurement_set.centre import separation
from facetflow.stages.core.maths.geometry import Box, Direction, ImageGrid
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.fits_sky import celestial_frame, open_image
from facetflow.workflow.frontends.wsclean.outputs import Interval, Outputs

SIGNED = "FFSIGNED"  # a card: the negative pixels are part of how sources between pixels are drawn
_SAME_CENTRE = 1e-5  # pixels
_STRIP_PIXELS = 1 << 21


def read_band_models(outputs: Outputs, interval: Interval, kind: str, phase_centre: Direction) -> Model:
    """File k fills band k, flat across it, whatever frequency and unit its header states."""
    paths = [Path(outputs.name(interval, band, one, kind)) for one in outputs.polarisations for band in outputs.bands]
    planes = [_read_plane(path, kind) for path in paths]
    grid = planes[0][0]
    for path, (own, _, _) in zip(paths, planes):
        if not same_pixels(own, grid):
            raise InputError(f"{path} and {paths[0]} have different pixels. Give the model images of one run.")
    pixels = functools.reduce(np.union1d, (places for _, places, _ in planes))
    flux = np.zeros((len(pixels), len(planes)))
    for index, (_, places, values) in enumerate(planes):
        flux[np.searchsorted(pixels, places), index] = values
    y, x = (axis.astype(np.int32) for axis in np.divmod(pixels, grid.width))
    if (np.hypot(*grid.lm(x, y)) >= 1).any():
        raise InputError(f"{paths[0]} or another of its bands has flux beyond the horizon. Set those pixels to 0.")
    channels = np.array([band.channels for band in outputs.bands])
    return Model(
        replace(grid, centre=phase_centre) if _is_centred(grid, phase_centre) else grid,
        outputs.stokes,
        channels.mean(1),
        x,
        y,
        flux.reshape(len(pixels), len(outputs.stokes), len(channels)),
        true_sky=True,
        band_edges=(channels[1:, 0] + channels[:-1, 1]) / 2 if len(channels) > 1 else None,
    )


def image_grid(header: fits.Header, data: np.ndarray, path: Path) -> tuple[ImageGrid, Box]:
    """The grid round the image's tangent point, and the part of it that the image covers."""
    wcs = WCS(header)
    frame, sky = celestial_frame(wcs, path), wcs.celestial
    scales, reference = sky.pixel_scale_matrix, sky.wcs.crpix - 1
    is_upright = scales[1, 1] > 0 and np.allclose(scales / scales[1, 1], [[-1, 0], [0, 1]], 0, 1e-7)
    is_plain = wcs.wcs.lng == 0 and sky.wcs.ctype[0] == "RA---SIN" and not any(value for *_, value in sky.wcs.get_pv())
    if not (is_upright and is_plain and data.size == math.prod(data.shape[-2:]) and (np.abs(reference) < 1e6).all()):
        raise InputError(
            f"{path} is not laid out as WSClean's images are: one plane of square pixels in the SIN projection, "
            "with east to the left. `facetflow predict` takes any FITS model."
        )
    if np.abs(reference - np.round(reference)).max() > 1e-3:
        raise InputError(f"{path} has its tangent point between pixels. `facetflow predict` takes any FITS model.")
    size, reference = np.array(data.shape[:-3:-1]), np.round(reference).astype(int)
    width, height = np.where(reference == size // 2, size, 2 * np.maximum(reference, size - reference)).tolist()
    centre = Direction(math.radians(sky.wcs.crval[0] % 360), math.radians(sky.wcs.crval[1]), frame)
    x0, y0 = ([width // 2, height // 2] - reference).tolist()
    box = Box(x0, x0 + data.shape[-1], y0, y0 + data.shape[-2])
    return ImageGrid(width, height, math.radians(scales[1, 1]), centre), box


def same_pixels(first: ImageGrid, second: ImageGrid) -> bool:
    return (
        first.shape == second.shape and abs(first.cell / second.cell - 1) < 1e-9 and _is_centred(first, second.centre)
    )


def _is_centred(grid: ImageGrid, centre: Direction) -> bool:
    same_north = (grid.centre.frame == "B1950") == (centre.frame == "B1950")
    return same_north and separation(grid.centre, centre) < _SAME_CENTRE * grid.cell


def _read_plane(path: Path, kind: str) -> tuple[ImageGrid, np.ndarray, np.ndarray]:
    """The grid, and the ascending y * width + x and the values of the pixels that have flux."""
    with open_image(path, "a model image; -name, -channels-out and -pol give its name") as (header, data):
        grid, box = image_grid(header, data, path)
        plane, step = data.reshape(box.shape), max(1, _STRIP_PIXELS // box.shape[1])
        places = [np.flatnonzero(plane[y : y + step]) + y * box.shape[1] for y in range(0, len(plane), step)]
        y, x = np.divmod(np.concatenate(places), box.shape[1])
        values = plane[y, x].astype(float)
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{path} has {bad} pixels that are NaN or infinite. Set them to 0.")
    if header.get(SIGNED) and len(values) and values.min() > 0:
        log.warn(
            f"The negative pixels of {path} have been removed. They place sources between pixels, so those sources "
            "are now too bright. Set FACETFLOW_MODEL_IMAGES=positive when imaging for such a pipeline."
        )
    if kind == "model-fpb" and "wsclean" in str(header.get("ORIGIN")).lower():
        log.warn(
            f"{path} is WSClean's, and so is corrected by one beam for each facet, but it is taken for the true sky. "
            "Copy the model-pb images over the model-fpb ones."
        )
    return grid, (y + box.y0) * grid.width + x + box.x0, values

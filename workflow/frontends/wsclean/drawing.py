"""The modes that need no visibilities: -draw-model, -restore and -restore-list."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.options.image import LARGEST_SIDE
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.as_sources import as_sources
from facetflow.stages.core.sky.drawing import FINEST_FRINGE, ModelPixels, restored
from facetflow.stages.core.sky.fits_sky import open_image
from facetflow.stages.core.sky.read import read_sky
from facetflow.workflow.frontends.fits_files import write_image
from facetflow.workflow.frontends.wsclean.command import Command
from facetflow.workflow.frontends.wsclean.models import image_grid
from facetflow.workflow.frontends.wsclean.sets import read_contents
from facetflow.workflow.frontends.wsclean.translate import given_beam, position

_MOST_TERMS = 16
_NARROWEST = 0.05  # fractional bandwidth over which spectral terms are fitted


def draw_model(command: Command) -> list[str]:
    """Stokes I, as the terms of an ordinary polynomial in frequency / centre - 1. Returns the files written."""
    if missing := [f"-{flag}" for flag in ("size", "scale", "draw-frequencies") if not command.get(flag)]:
        raise InputError(f"-draw-model needs {' and '.join(missing)}.")
    if "draw-centre" not in command and not command.sets:
        raise InputError("-draw-model needs -draw-centre, or a Measurement Set whose phase centre to take.")
    (frequency, width), terms = command.get("draw-frequencies"), command.get("draw-spectral-terms", 1)
    if max(command.get("size")) > LARGEST_SIDE or terms > _MOST_TERMS or width >= 2 * frequency:
        raise InputError(
            f"-draw-model takes at most {LARGEST_SIDE} pixels a side and {_MOST_TERMS} terms, in a band above 0 Hz."
        )
    if "draw-centre" in command:
        centre = Direction(*position(command, "draw-centre"))
    else:
        centre = read_contents(command).observations[0].centre
    columns, rows = (side + side % 2 for side in command.get("size"))
    grid = ImageGrid(columns, rows, command.get("scale"), centre)
    half_span = max(width / frequency, _NARROWEST) / 2 * (terms > 1)
    offsets = half_span * -np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
    sky = read_sky(Path(command.get("draw-model")), centre)
    sources = as_sources(sky, grid, "I", frequency * (1 + offsets)).components
    coefficients = np.linalg.solve(np.vander(offsets, increasing=True), sources.flux[:, 0].T)
    pixels = ModelPixels(sources, grid, FINEST_FRINGE)
    header = fits.Header.fromstring(Header(grid, "I", frequency, width, "JY/PIXEL").encode())
    names = [f"{command.prefix}-term-{term}.fits" for term in range(terms)]
    for name, flux in zip(names, coefficients):
        write_image(Path(name), header, pixels.strips(flux))
    return names


def restore_model(command: Command) -> list[str]:
    """Adds a model image or a source list, at the residual's frequency. Returns the file written."""
    residual, model, output = map(Path, command.get("restore") or command.get("restore-list"))
    with open_image(residual, "a residual image") as (found, data):
        header, (grid, box) = found.copy(), image_grid(found, data, residual)
        plane = data.reshape(box.shape)
    angles = given_beam(command) or np.radians([header.get(key, 0) for key in ("BMAJ", "BMIN", "BPA")]).tolist()
    if not min(angles[:2]) > 0:
        raise InputError(f"{residual} states no beam. Give -beam-size or -beam-shape.")
    axes = range(3, header["NAXIS"] + 1)
    stated = {str(header.get(f"CTYPE{axis}"))[:4]: header.get(f"CRVAL{axis}", 0) for axis in axes}
    if "restore-list" in command and (not stated.get("FREQ", 0) > 0 or stated.get("STOK", 1) != 1):
        raise InputError(f"{residual} must be a Stokes I image with a FREQ axis, for the fluxes of {model}.")
    sky, beam = read_sky(model, grid.centre), RestoringBeam.from_axes(*angles)
    letter = "I" if "restore-list" in command else sky.stokes[0]
    sources = as_sources(sky, grid, letter, np.array([stated.get("FREQ") or 1.0])).components
    for key in "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM":
        header.remove(key, ignore_missing=True)
    header = fits.PrimaryHDU(np.broadcast_to(np.float32(0), data.shape), header).header
    header.update(zip(("BMAJ", "BMIN", "BPA"), np.degrees([beam.major, beam.minor, beam.angle]).tolist()))
    strips = (part for strip in grid.strips() if not (part := strip & box).empty)
    flux = sources.flux[:, 0, 0]
    write_image(output, header, (plane[s.within(box)] + restored(sources, flux, beam, grid.cell, s) for s in strips))
    return [str(output)]

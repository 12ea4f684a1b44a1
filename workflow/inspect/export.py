"""The images inside a product, as FITS files."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.formats.fits_image import create_fits
from facetflow.stages.core.maths.geometry import Box, Direction, ImageGrid
from facetflow.stages.core.products.base import Product
from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, FacetImages, Psfs
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.normalize.public import stitch_strip, tiles_by_plane

# The end of a file's name, its header, and its pixels (stokes, y, x) in any strip.
Image = tuple[str, Header, Callable[[Box], np.ndarray]]


def export_images(product: Product, folder: Path, stem: str) -> list[Path]:
    """Returns the files written, which are none for a kind of product that has no image."""
    written = []
    for suffix, header, read in _images(product):
        written.append(folder / f"{stem}{suffix}.fits")
        with create_fits(written[-1], header) as writer:
            for strip in header.grid.strips():
                writer.write(strip, read(strip), absent=0 if isinstance(product, Model) else np.nan)
    return written


def _images(product: Product) -> Iterator[Image]:
    if isinstance(product, Cube | FacetImages):
        yield from _bands(product)
    elif isinstance(product, Psfs):
        yield from _psfs(product)
    elif isinstance(product, Model):
        scale = "The true sky." if product.true_sky else "Fitted to the beam at each facet's centre."
        for node, frequency in enumerate(product.frequencies):
            header = Header(product.grid, product.stokes, frequency, 0, "Jy/pixel", comments=(scale,))
            yield f".frequency{node}", header, partial(_model_strip, product, node)
    elif isinstance(product, Mask):
        yield "", _plain_header(product.grid, "Mask"), lambda strip: product.pixels(strip)[None]
    elif isinstance(product, Facets):
        yield "", _plain_header(product.grid, "Facet number"), lambda strip: product.labels(strip)[None]


def _plain_header(grid: ImageGrid, kind: str) -> Header:
    return Header(grid, "I", 0, 0, kind=kind, comments=("The product does not record a frequency.",))


def _bands(product: Cube | FacetImages) -> Iterator[Image]:
    bands = product.response.bands
    for band, (number, frequency, edges) in enumerate(zip(bands.numbers, bands.centres, bands.edges)):
        header = Header(product.grid, product.stokes, frequency, np.ptp(edges), "Jy/beam", comments=("Apparent flux.",))
        if isinstance(product, Cube):
            yield f".band{number}", header, partial(_rows, product.pixels, (band, slice(None)))
        else:
            yield (
                f".band{number}",
                replace(header, unit="", comments=("Not normalised.",)),
                partial(_tiles, product, band),
            )


def _rows(pixels: Bulk, plane: Sequence[int | slice], strip: Box) -> np.ndarray:
    return pixels[*plane, *strip.slices]


def _tiles(product: FacetImages, band: int, strip: Box) -> np.ndarray:
    planes, ones = tiles_by_plane(product.tiles, product.stokes), np.ones(len(product.response.weight))
    return np.stack([stitch_strip(planes[band, letter], ones, strip) for letter in range(len(product.stokes))])


def _psfs(product: Psfs) -> Iterator[Image]:
    grid = product.grid
    placed = [] if product.central is None else [(".central", grid.centre, product.central)]
    for number, psf in enumerate(product.psfs):
        ra, dec = grid.centre.radec(np.array(grid.lm(psf.x, psf.y))).tolist()
        placed.append((f".psf{number}.facet{psf.facet}", Direction(ra, dec, grid.centre.frame), psf.pixels))
    for name, centre, pixels in placed:
        header = _plain_header(ImageGrid(pixels.shape[2], pixels.shape[1], grid.cell, centre), "PSF")
        for band in range(pixels.shape[0]):
            yield f"{name}.plane{band}", header, partial(_rows, pixels, (slice(band, band + 1),))


def _model_strip(model: Model, node: int, strip: Box) -> np.ndarray:
    inside = (strip.y0 <= model.y) & (model.y < strip.y1)
    pixels = np.zeros((len(model.stokes), *strip.shape), np.float32)
    pixels[:, model.y[inside] - strip.y0, model.x[inside]] = model.flux[inside, :, node].T
    return pixels

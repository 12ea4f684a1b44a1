"""The PSF that a run delivers, and the beams that follow from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.maths.restoring_beam import RestoringBeam, fit_beam
from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Psfs
from facetflow.stages.core.runtime.errors import InputError

_FIT_HALF_WIDTHS = (64, 1024)  # pixels; the wider is read only for a lobe that needs it
_AREA_TOLERANCE = 1.25  # a beam rounded to a convenient size stays within this of the fitted one's area


@dataclass(frozen=True)
class CentralPsf:
    """A weighted sum of the bands of one PSF, with peak 1 on the centre of the image."""

    grid: ImageGrid
    pixels: Bulk  # (band, y, x)
    weights: np.ndarray  # (band,)

    @property
    def box(self) -> Box:
        """Where on the image it lies."""
        _, height, width = self.pixels.shape
        x0, y0 = self.grid.width // 2 - width // 2, self.grid.height // 2 - height // 2
        return Box(x0, x0 + width, y0, y0 + height)

    def image(self, box: Box) -> np.ndarray:
        """(y, x) float32; 0 beyond the PSF's extent."""
        image = np.zeros(box.shape, np.float32)
        if not (common := box & self.box).empty:
            for band in np.flatnonzero(self.weights):
                image[common.within(box)] += (
                    np.float32(self.weights[band]) * self.pixels[band, *common.within(self.box)]
                )
        return image

    def fit(self) -> RestoringBeam:
        grid = self.grid
        middle = Box(grid.width // 2, grid.width // 2 + 1, grid.height // 2, grid.height // 2 + 1)
        for half_width in _FIT_HALF_WIDTHS:
            beam = fit_beam(self.image(middle.grown(half_width) & self.box), grid.cell)
            if beam.major < half_width * grid.cell:
                break
        return beam


def central_psf(shards: Sequence[Psfs], facets: Facets, weights: np.ndarray) -> CentralPsf:
    """The PSF of the central facet or, if that has no data, of the nearest that has.

    `weights` is (facet, band): the apparent peak that each band adds to the image of a flat-spectrum source.
    """
    for facet, pixels in _outwards(shards, facets):
        peaks = pixels[:, pixels.shape[1] // 2, pixels.shape[2] // 2]
        if (peak := weights[facet] @ peaks) > 0:
            return CentralPsf(facets.grid, pixels, weights[facet] / peak)
    raise InputError("Every PSF is empty where the image has data. Run build-psf with the inputs of grid-facets.")


def _outwards(shards: Sequence[Psfs], facets: Facets) -> Iterator[tuple[int, Bulk]]:
    x, y = facets.grid.width // 2, facets.grid.height // 2
    if shards[0].central is not None:
        yield int(facets.at(np.array(x), np.array(y))), shards[0].central
    for psf in sorted((psf for shard in shards for psf in shard.psfs), key=lambda p: np.hypot(p.x - x, p.y - y)):
        yield psf.facet, psf.pixels


def poor_fit(beam: RestoringBeam, psf: CentralPsf) -> Iterator[str]:
    """Warnings."""
    cell = psf.grid.cell
    if beam.minor < 2 * cell:
        yield (
            f"The PSF's main lobe is only {beam.minor / cell:.1f} pixels wide, so the fitted beam ({beam}) is rough "
            "and sources between pixels are poorly modelled. Make image.cell three times smaller."
        )
    if beam.major >= (min(*psf.box.shape, 2 * _FIT_HALF_WIDTHS[-1]) - 2) * cell:
        yield (
            f"The PSF's main lobe is as long as the PSF's image, so the fitted beam ({beam}) may be too short. "
            "Make image.cell larger, or set restore.beam."
        )


def unlike_areas(chosen: RestoringBeam, fitted: RestoringBeam) -> Iterator[str]:
    """A warning."""
    if not 1 / _AREA_TOLERANCE < (ratio := chosen.area / fitted.area) < _AREA_TOLERANCE:
        yield (
            f"The restoring beam ({chosen}) has {ratio:.3g} times the area of the PSF's main lobe ({fitted}). The "
            f"residual is added as it is, so emission left in it sums to {1 / ratio:.3g} times its flux in the "
            "restored image. Deconvolve deeply, or change the weighting to bring the PSF near that beam."
        )

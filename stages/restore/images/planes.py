"""The pixels of every delivered image, one strip at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.restore.images.norm import Norm
from facetflow.stages.restore.images.psf import CentralPsf
from facetflow.stages.restore.sky.images import SkyImages
from facetflow.stages.restore.views import View


@dataclass(frozen=True)
class Deconvolved:
    residual: Cube
    sky: SkyImages
    mask: Mask | None  # None: every pixel
    under_model: Cube | None = None  # the residual as it goes into the restored images, if that differs


@dataclass(frozen=True)
class Planes:
    view: View
    facets: Facets
    norm: Norm
    dirty: Cube
    psf: CentralPsf
    deconvolved: Deconvolved | None

    def of_strip(self, strip: Box) -> Iterator[tuple[str, np.ndarray]]:
        """Each image's name and pixels, (stokes, y, x). An image that is all 0 in this strip may be left out."""
        norm = self.norm.image(strip)
        yield "norm", norm[None]
        if not (strip & self.psf.box).empty:
            yield "psf", self.psf.image(strip)[None]
        divisor = norm if norm.min() > 0 else np.where(norm > 0, norm, np.float32(np.nan))
        if (weak := self.norm.weak_pixels(strip)) is not None:
            divisor = np.where(weak, np.float32(np.nan), divisor)
        dirty = self._apparent(self.dirty, strip)
        yield from (("dirty.app", dirty), ("dirty.int", dirty / divisor))
        if not self.deconvolved:
            return
        residual = self._apparent(self.deconvolved.residual, strip)
        yield from (("residual.app", residual), ("residual.int", residual / divisor))
        mask, sky = self.deconvolved.mask, self.deconvolved.sky
        if (allowed := mask.pixels(strip) if mask is not None else self.facets.labels(strip) >= 0).any():
            yield "mask", allowed[None]
        yield from sky.models(strip, norm)
        smoothed, alpha = sky.smoothed(strip, norm)
        if self.deconvolved.under_model:
            residual = self._apparent(self.deconvolved.under_model, strip)
        restored = residual if smoothed is None else residual + smoothed
        yield from (("restored.app", restored), ("restored.int", restored / divisor))
        if "I" in self.dirty.stokes:
            if weak is not None:
                alpha[:, weak] = np.nan
            yield from zip(("alpha", "alpha_error"), alpha[:, None])

    def _apparent(self, cube: Cube, strip: Box) -> np.ndarray:
        """The mean of the view's bands, weighted as in each pixel's facet. NaN where there are no data."""
        share = np.where(self.view.share.any(1, keepdims=True), self.view.share, np.nan)
        shares = (self.facets.per_pixel(strip, share[:, band], np.nan) for band in self.view.bands)
        parts = (own * cube.pixels[band, :, *strip.slices] for band, own in zip(self.view.bands, shares))
        total = next(parts)
        for part in parts:
            total += part
        return total

"""Writes the FITS images of one view."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.formats.fits_image import FitsWriter, create_fits
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.options.restore import RestoreOptions
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.restore.images.headers import image_headers
from facetflow.stages.restore.images.norm import Norm
from facetflow.stages.restore.images.planes import Deconvolved, Planes
from facetflow.stages.restore.images.psf import central_psf, poor_fit, unlike_areas
from facetflow.stages.restore.inputs import Deconvolution, Imaging
from facetflow.stages.restore.needs import LARGEST_STRIP_PIXELS, STRIP_PIXELS
from facetflow.stages.restore.sky.apparent import flux_in_view
from facetflow.stages.restore.sky.images import IndexLimits, SkyImages
from facetflow.stages.restore.views import View

_NOTABLE_WEAK_SHARE = 0.2  # of the model's flux


def deliver_view(
    folder: Path,
    view: View,
    imaging: Imaging,
    deconvolution: Deconvolution | None,
    options: RestoreOptions,
    threads: int,
    progress: Callable[[float], None],
) -> list[Path]:
    """Returns the files written."""
    images = ViewImages(view, imaging, deconvolution, options)
    headers = image_headers(view, imaging, deconvolution, images.fitted, images.restoring, images.psf_box, options)
    paths = {name: folder / view.folder / f"{name}.fits" for name in headers}
    with ExitStack() as stack:
        writers = {name: stack.enter_context(create_fits(paths[name], headers[name])) for name in headers}
        peak = images.write(writers, threads, progress)
    if view.band is None:
        for warning in images.warnings():
            log.warn(warning)
        log.note(**images.facts(), peak=peak)
    return list(paths.values())


class ViewImages:
    """`under_model` may be set to the residual as it goes into the restored images, with the beam that it has."""

    def __init__(
        self, view: View, imaging: Imaging, deconvolution: Deconvolution | None, options: RestoreOptions
    ) -> None:
        self.view, self.imaging, self.deconvolution, self._options = view, imaging, deconvolution, options
        self._norm = Norm(view, imaging.dirty.response, imaging.facets, imaging.beam, options.min_response)
        self._psf = central_psf(imaging.psfs, imaging.facets, self._norm.peaks)
        self.psf_box, self.fitted = self._psf.box & imaging.facets.grid.box, self._psf.fit()
        chosen = RestoringBeam.from_axes(*options.beam) if options.beam else self.fitted
        self.restoring = chosen.circular if options.circular_beam else chosen
        self.under_model: tuple[Cube, RestoringBeam] | None = None

    def facts(self) -> dict[str, Any]:
        beams = {"fitted_beam": _plain(self.fitted), "restoring_beam": _plain(self.restoring)}
        return {"frequency_hz": self.view.frequency, **beams}

    def warnings(self) -> list[str]:
        of_residual = self.under_model[1] if self.under_model else self.fitted
        unlike = unlike_areas(self.restoring, of_residual) if self.deconvolution else ()
        return [*poor_fit(self.fitted, self._psf), *unlike, *self._flux_in_weak_beam()]

    def _flux_in_weak_beam(self) -> Iterator[str]:
        if not self.deconvolution:
            return
        sources = self.deconvolution.sky.components
        sizes, weak = np.abs(sources.flux[:, 0]).mean(1), self._norm.weak_points(sources.x, sources.y)
        if sizes[weak].sum() > _NOTABLE_WEAK_SHARE * sizes.sum():
            yield (
                f"{sizes[weak].sum():.3g} of the model's {sizes.sum():.3g} Jy lie where the primary beam is under "
                "restore.min_response. Even a noise peak has a large true flux there, so use those parts of model.h5 "
                "and sources.txt only with this beam, or mask them out."
            )

    def write(
        self, writers: Mapping[str, FitsWriter], threads: int, progress: Callable[[float], None] = lambda done: None
    ) -> float | None:
        """Returns the apparent image's peak in the first Stokes plane: the strongest of either sign."""
        imaging, facets, deconvolved = self.imaging, self.imaging.facets, None
        if deconvolution := self.deconvolution:
            sky = _sky_images(self.view, imaging, deconvolution, self._norm, self.restoring, self._options)
            under_model = self.under_model[0] if self.under_model else None
            deconvolved = Deconvolved(deconvolution.residual, sky, deconvolution.mask, under_model)
        planes = Planes(self.view, facets, self._norm, imaging.dirty, self._psf, deconvolved)
        pixels = max(STRIP_PIXELS * (4 if imaging.beam else 1), 8 * facets.margin * facets.grid.width)
        strips, measured = facets.grid.strips(min(pixels, LARGEST_STRIP_PIXELS)), "restored" if deconvolved else "dirty"

        def write_strip(strip: Box) -> list[float]:
            extremes = []
            for name, values in planes.of_strip(strip):
                if name in writers:
                    writers[name].write(strip, values, absent=0 if name.startswith("model") else np.nan)
                if name == f"{measured}.app":
                    extremes = [float(extreme.reduce(values[0], None)) for extreme in (np.fmax, np.fmin)]
            return extremes

        found: list[float] = []
        for done, extremes in enumerate(ordered_map(write_strip, strips, threads)):
            found += filter(math.isfinite, extremes)
            progress(done / len(strips))
        return max(found, key=abs, default=None)


def _sky_images(
    view: View, imaging: Imaging, deconvolution: Deconvolution, norm: Norm, beam: RestoringBeam, options: RestoreOptions
) -> SkyImages:
    sky, sources = deconvolution.sky, deconvolution.sky.components
    weak = norm.weak_points(sources.x, sources.y)
    fitted = imaging.beam.to_facets(sky.with_sources(sources.select(weak)))
    weak_flux = flux_in_view(fitted, view, imaging.dirty.response, imaging.facets)
    limits = IndexLimits(deconvolution.threshold, options.max_alpha_error)
    return SkyImages(sky, deconvolution.picture, weak, weak_flux, view.frequency, beam, deconvolution.estimator, limits)


def _plain(beam: RestoringBeam) -> dict[str, float]:
    return {
        "major_arcsec": math.degrees(beam.major) * 3600,
        "minor_arcsec": math.degrees(beam.minor) * 3600,
        "angle_deg": math.degrees(beam.angle),
    }

"""Writes the FITS images of one view."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.fits_image import create_fits
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.options.restore import RestoreOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.restore.images.headers import image_headers
from facetflow.stages.restore.images.norm import Norm
from facetflow.stages.restore.images.planes import Deconvolved, Planes
from facetflow.stages.restore.images.psf import central_psf, warn_of_poor_fit, warn_of_unlike_areas
from facetflow.stages.restore.inputs import Deconvolution, Imaging
from facetflow.stages.restore.needs import LARGEST_STRIP_PIXELS, STRIP_PIXELS
from facetflow.stages.restore.sky.apparent import flux_in_view
from facetflow.stages.restore.sky.images import IndexLimits, SkyImages
from facetflow.stages.restore.views import View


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
    facets, dirty, grid = imaging.facets, imaging.dirty, imaging.facets.grid
    norm = Norm(view, dirty.response, facets, imaging.beam, options.min_response)
    psf = central_psf(imaging.psfs, facets, norm.peaks)
    fitted = psf.fit()
    restoring = RestoringBeam.from_axes(*options.beam) if options.beam else fitted
    restoring = restoring.circular if options.circular_beam else restoring
    if view.band is None:
        warn_of_poor_fit(fitted, psf)
        if deconvolution:
            warn_of_unlike_areas(restoring, fitted)
        log.note(frequency_hz=view.frequency, fitted_beam=_plain(fitted), restoring_beam=_plain(restoring))
    headers = image_headers(view, imaging, deconvolution, fitted, restoring, psf.box & grid.box, options)
    deconvolved = None
    pixels = max(STRIP_PIXELS * (4 if imaging.beam else 1), 8 * facets.margin * grid.width)
    if deconvolution:
        sky = _sky_images(view, imaging, deconvolution, norm, restoring, options)
        deconvolved = Deconvolved(deconvolution.residual, sky, deconvolution.mask)
    planes = Planes(view, facets, norm, dirty, psf, deconvolved)
    strips = grid.strips(min(pixels, LARGEST_STRIP_PIXELS))
    paths = {name: folder / view.folder / f"{name}.fits" for name in headers}
    with ExitStack() as stack:
        writers = {name: stack.enter_context(create_fits(paths[name], headers[name])) for name in headers}

        def write_strip(strip: Box) -> None:
            for name, values in planes.of_strip(strip):
                writers[name].write(strip, values, absent=0 if name.startswith("model") else np.nan)

        for done, _ in enumerate(ordered_map(write_strip, strips, threads)):
            progress(done / len(strips))
    return list(paths.values())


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

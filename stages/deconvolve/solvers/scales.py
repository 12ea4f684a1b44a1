"""The sizes of Gaussian with which the residual is searched."""

from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.psf_set import FWHM_SIGMAS, PsfSet
from facetflow.stages.deconvolve.solvers.sharpening import Pyramids

_AUTOMATIC = (1, 2, 4, 8, 16)  # in beams
_BROAD = (32, 64, 128, 256)  # in beams; see broad.py
_PSF_ROOM = 2.5  # FWHMs that must fit between the middle and the edge of a PSF, unless that spans the image
_LEAST_RESPONSE = 0.02  # of what a filled aperture would give; below it the array has not measured that scale


@dataclass(frozen=True)
class Scales:
    variances: np.ndarray  # (scale,) squared pixels, ascending from 0
    responses: np.ndarray  # (scale,) a Gaussian's product with its own image: 1 for a point, without smearing
    in_islands: int  # how many are not broad

    def __len__(self) -> int:
        return len(self.variances)

    @property
    def widths(self) -> np.ndarray:
        """FWHMs in pixels."""
        return FWHM_SIGMAS * np.sqrt(self.variances)


def choose_scales(psfs: PsfSet, pyramids: Pyramids, options: DeconvolveOptions) -> Scales:
    wanted = (0,) if options.algorithm == "hogbom" else options.scales if options.algorithm == "hmp" else None
    widths = np.array(sorted({0.0, *(psfs.beam * np.array(_AUTOMATIC) if wanted is None else wanted)}))
    room = min(psfs.grid.shape) / 2
    if psfs.half_width < max(psfs.grid.shape) / 2:
        room = min(room, psfs.half_width / _PSF_ROOM)
    if wanted is not None and widths[-1] > room:
        log.warn(
            f"deconvolve.scales above {room:.0f} pixels are not used, as the image or its PSFs are too small for them. "
            "Raise gridder.psf_size or image.size to use them."
        )
    widths = widths[widths <= room]
    in_islands = len(widths)
    if wanted is None and options.refit and (options.masks_automatically or not options.mask_files):
        widths = np.append(widths, [psfs.beam * beams for beams in _BROAD if psfs.beam * beams <= room])
    variances = np.square(widths / FWHM_SIGMAS)
    pyramid = pyramids.holding(psfs.central_psf, min(int(3 * widths[-1]), psfs.half_width))
    responses = pyramid.overlaps(np.outer(2 * variances, [0, 0, 1, 0, 1])) @ psfs.share(psfs.central_psf)
    filled = responses[0] * psfs.beam_variance / (psfs.beam_variance + 2 * variances)
    count = max(1, int(np.cumprod(responses >= _LEAST_RESPONSE * filled).sum()))
    return Scales(variances[:count], responses[:count], min(count, in_islands))

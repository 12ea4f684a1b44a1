"""What each image's header says of it."""

from dataclasses import replace

from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.options.restore import RestoreOptions
from facetflow.stages.restore.inputs import Deconvolution, Imaging
from facetflow.stages.restore.views import View

_PICTURE = "Only a picture of the model's points and Gaussians. To predict them exactly, use model.h5."


def image_headers(
    view: View,
    imaging: Imaging,
    deconvolution: Deconvolution | None,
    fitted: RestoringBeam,
    restoring: RestoringBeam,
    psf_box: Box,
    options: RestoreOptions,
) -> dict[str, Header]:
    """By the name of the image, such as restored.int."""
    dirty, scales = imaging.dirty, _scales(imaging)
    base = Header(dirty.grid, dirty.stokes, view.frequency, view.bandwidth, observation=imaging.observation)
    base = replace(base, history=imaging.history)

    def both_scales(name: str, header: Header, *comments: str) -> dict[str, Header]:
        padding = (f"Only Stokes {header.stokes} were imaged.",) * (header.planes != header.stokes)
        return {
            f"{name}.{scale}": replace(header, comments=(about, *comments, *padding)) for scale, about in scales.items()
        }

    extent = "Peak 1. Computed over the central {1} x {0} pixels, and 0 outside them.".format(*psf_box.shape)
    norm = "The apparent flux of a flat-spectrum source of 1 Jy."
    headers = both_scales("dirty", replace(base, unit="Jy/beam", beam=fitted)) | {
        "psf": replace(base, stokes="I", unit="Jy/beam", beam=fitted, comments=(extent,)),
        "norm": replace(base, stokes="I", kind="Response", comments=(norm, _corrections(imaging))),
    }
    if not deconvolution:
        return headers
    if deconvolution.threshold:
        threshold = f"Threshold: {deconvolution.threshold:.4g} Jy/beam, apparent, in the wide band."
        base = replace(base, history=(threshold, *base.history))
    is_picture = deconvolution.sky.sources is not None
    mixed = [f"The residual in this image keeps the PSF's resolution, {fitted}."] * (restoring != fitted)
    allowed = "1 where deconvolution could place flux." if deconvolution.mask else "No mask was given to restore."
    headers |= both_scales("model", replace(base, unit="Jy/pixel", approximate=is_picture), *[_PICTURE] * is_picture)
    headers |= both_scales("residual", replace(base, unit="Jy/beam", beam=fitted))
    headers |= both_scales("restored", replace(base, unit="Jy/beam", beam=restoring), *mixed)
    headers["mask"] = replace(base, stokes="I", kind="Mask", comments=(allowed,))
    if "I" in base.stokes:
        blank = (
            f"Blank below the threshold, and where the standard error is above {options.max_alpha_error:g}."
            if deconvolution.estimator
            else "Blank everywhere, since only one band has data."
        )
        slope = "S ~ frequency^alpha, over all the bands, of the smoothed model."
        beam = () if imaging.beam else ("With no beam model, alpha includes the slope of the primary beam.",)
        error = "The standard error of alpha.fits, from the noise in each band alone."
        alpha = replace(base, stokes="I", kind="Spectral Index", beam=restoring, comments=(slope, blank, *beam))
        headers |= {"alpha": alpha, "alpha_error": replace(alpha, kind="Spectral Index Error", comments=(error, blank))}
    return headers


def _scales(imaging: Imaging) -> dict[str, str]:
    return {
        "app": "Apparent flux: intrinsic flux times norm.fits.",
        "int": f"Intrinsic flux: apparent flux over norm.fits. {_corrections(imaging)}",
    }


def _corrections(imaging: Imaging) -> str:
    gains = (
        "Gain solutions were applied in imaging."
        if imaging.has_solutions
        else "No gain solutions were applied in imaging."
    )
    if imaging.beam:
        return f"{gains} The norm holds a model of the primary beam."
    return f"{gains} No model of the primary beam was used."

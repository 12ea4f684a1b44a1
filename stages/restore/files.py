"""The files that restore delivers, and their headers."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.maths.restoring_beam import RestoringBeam

MODEL = "model.h5"
SOURCE_LIST = "sources.txt"
APPARENT_LIST = "sources.app.txt"
_IMAGE = re.compile(
    r"\.?((dirty|model|residual|restored)\.(app|int)|psf|alpha(_error)?|norm|mask)\.fits(\.\d+\.partial)?"
)
_SCALES = {
    "app": "Apparent flux: the sky times norm.fits.",
    "int": "Intrinsic flux: corrected for the gains and the primary beam.",
}
_PICTURE = "Only a picture of the model. Predict from model.h5 or sources.txt."


def remove_earlier(output: Path) -> None:
    """Remove what an earlier run delivered, so that two runs never mix. The user's own files stay."""
    images = output / "images"
    bands = [folder for folder in (images / "bands").glob("*/") if folder.name.isdigit()]
    for path in [path for folder in (images, *bands) for path in folder.glob("*") if _IMAGE.fullmatch(path.name)]:
        path.unlink()
    for name in (MODEL, SOURCE_LIST, APPARENT_LIST):
        (output / name).unlink(missing_ok=True)
    for folder in (*bands, images / "bands"):
        with suppress(OSError):
            folder.rmdir()


def dirty_headers(base: Header, fitted: RestoringBeam, psf_box: Box) -> dict[str, Header]:
    extent = "Peak 1. Computed over the central {1} x {0} pixels, and 0 outside them.".format(*psf_box.shape)
    norm = "The apparent peak of a flat-spectrum source of 1 Jy."
    return _both_scales("dirty", replace(base, unit="Jy/beam", beam=fitted)) | {
        "psf": replace(base, stokes="I", unit="Jy/beam", beam=fitted, comments=(extent,)),
        "norm": replace(base, stokes="I", kind="Response", comments=(norm,)),
    }


def deconvolved_headers(
    base: Header, fitted: RestoringBeam, restoring: RestoringBeam, is_picture: bool
) -> dict[str, Header]:
    model = replace(base, unit="Jy/pixel", approximate=is_picture, comments=(_PICTURE,) * is_picture)
    headers = {
        **_both_scales("model", model),
        **_both_scales("residual", replace(base, unit="Jy/beam", beam=fitted)),
        **_both_scales("restored", replace(base, unit="Jy/beam", beam=restoring)),
        "mask": replace(base, stokes="I", kind="Mask", comments=("1 where deconvolution could place flux.",)),
    }
    if "I" in base.stokes:
        about = "S ~ frequency^alpha. Blank below the threshold, and with only one band."
        headers["alpha"] = replace(base, stokes="I", kind="Spectral Index", beam=restoring, comments=(about,))
        about = "The standard error of alpha.fits, from the noise in each band."
        headers["alpha_error"] = replace(headers["alpha"], kind="Spectral Index Error", comments=(about,))
    return headers


def _both_scales(name: str, header: Header) -> dict[str, Header]:
    return {f"{name}.{scale}": replace(header, comments=(about, *header.comments)) for scale, about in _SCALES.items()}

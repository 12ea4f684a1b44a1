"""Opens a user's FITS image of the sky, whatever wrote it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from facetflow.stages.core.parsing.identify import FileKind, mistaken
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_FRAMES = {"FK5": ("J2000", 2000), "FK4": ("B1950", 1950), "FK4-NO-E": ("B1950", 1950), "ICRS": ("ICRS", None)}


@contextmanager
def open_image(path: Path, wanted: str) -> Iterator[tuple[Any, np.ndarray]]:
    """The header and data of the first image. astropy reads lazily, so its errors are caught in the whole block."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy remarks on each old-fashioned card that it mends
            with fits.open(path) as file:
                images = [hdu for hdu in file if hdu.is_image and hdu.header.get("NAXIS1") and hdu.header["NAXIS"] >= 2]
                if not images:
                    raise InputError(
                        mistaken(path, wanted, FileKind.FITS_IMAGE) or f"{path} holds no image. Give {wanted}."
                    )
                if len(images) > 1:
                    log.warn(f"{path} holds {len(images)} images, and only the first is read.")
                yield images[0].header, images[0].data
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give the path of {wanted}.") from None
    except (OSError, EOFError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path} is truncated, or not a valid FITS image ({reason}). Copy or make it again.") from None


def celestial_frame(wcs: WCS, path: Path) -> str:
    """J2000, ICRS or B1950."""
    wcs.wcs.set()
    if not wcs.has_celestial or wcs.wcs.lngtyp != "RA":
        raise InputError(f"{path} has no RA and DEC axes, so its pixels cannot be placed. Give an equatorial image.")
    frame, equinox = _FRAMES.get(wcs.wcs.radesys, (None, None))
    if frame is None or (equinox and wcs.wcs.equinox != equinox):
        found = f"{wcs.wcs.radesys} at equinox {wcs.wcs.equinox:g}"
        raise InputError(f"{path} is in the frame {found}. Give it in J2000, ICRS or B1950, or correct its header.")
    return frame

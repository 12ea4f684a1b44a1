"""FITS masks as a user would make them."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS


def wcs_of(grid, projection="SIN"):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys, wcs.wcs.equinox = [f"RA---{projection}", f"DEC--{projection}"], "FK5", 2000
    wcs.wcs.crval, wcs.wcs.cdelt = np.degrees([grid.centre.ra, grid.centre.dec]), np.degrees([-grid.cell, grid.cell])
    wcs.wcs.crpix = grid.width // 2 + 1, grid.height // 2 + 1
    return wcs


def write_mask(path, pixels, wcs):
    fits.writeto(path, np.asarray(pixels, "f4"), wcs.to_header())
    return path

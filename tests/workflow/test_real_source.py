"""3C 84 from 601 samples, whose sidelobes pass for noise. Difmap's image has 15.3 Jy and an rms of 3.0 mJy/beam."""

import subprocess

import numpy as np
from astropy.io import fits

from support.runs import command, facetflow


def test_3c84_is_cleaned_to_the_noise_without_a_mask(tmp_path, shared):
    init = command("facetflow", "init", shared / "data/uvfits/vlba_3c84.uvfits")
    (tmp_path / "my.yaml").write_bytes(subprocess.run(init, capture_output=True, check=True).stdout)

    facetflow(tmp_path, "run", "my.yaml", "--set", "deconvolve.mask=none")

    images = tmp_path / "results/images"
    restored, header = fits.getdata(images / "restored.app.fits", header=True)
    rms = fits.getdata(images / "residual.app.fits").std()
    assert rms < 5e-3 and 14 < fits.getdata(images / "model.int.fits").sum() < 16.5
    y, x = np.nonzero(np.abs(restored.squeeze()) > 6 * rms)
    west, north = 3.6e6 * header["CDELT2"] * np.array([x + 1 - header["CRPIX1"], y + 1 - header["CRPIX2"]])
    assert np.abs(west).max() < 2 and north.min() > -3.5 and north.max() < 1.5  # mas; the jet runs south

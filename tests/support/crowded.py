"""A small crowded field, and how far a restored image of it is from the true sky."""

import json
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits
from scipy.ndimage import maximum_filter

from facetflow.stages.simulate.observe import simulate
from facetflow.stages.simulate.presets import PRESETS
from support.measurement_sets import C, get_column

SIGMA_PER_FWHM = (8 * np.log(2)) ** -0.5


def simulate_crowded(folder, seed=1, preset="crowded-small", **changes):
    """Returns the path of its config. `changes` are fields of Preset, such as directions=0."""
    return simulate(replace(PRESETS[preset], **changes), folder, seed)


def read_truth(folder):
    truth = json.loads((folder / "truth.json").read_text())
    return {key: np.array(value) if isinstance(value, list) else value for key, value in truth.items()}


def thermal_noise(folder, robust=0.0):
    """The rms of the wide-band image under Briggs weights, from the noise that was simulated."""
    preset, ms = read_truth(folder)["preset"], folder / "obs.ms"
    cells_per_metre = get_column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0] / C * preset["size"] * _cell(preset)
    u, v = np.rint(get_column(ms, "UVW").T[:2, :, None] * cells_per_metre)[:, ~get_column(ms, "FLAG")[..., 0]]
    _, samples = np.unique(np.abs(v * 2 * preset["size"] + u), return_counts=True)  # a cell and its mirror are one
    weight = 1 / (1 + samples * (5 * 10**-robust) ** 2 / np.average(samples, weights=samples))
    return preset["noise_jy"] * np.sqrt(samples @ weight**2 / 2) / (samples @ weight)


def _cell(preset):
    return np.radians(preset["cell_arcsec"] / 3600)


def _covariance(major, minor, angle):
    """In (x, y), of a Gaussian with these FWHMs whose major axis is turned from north (+y) through east (-x)."""
    axes = np.array([[-np.sin(angle), np.cos(angle)], [np.cos(angle), np.sin(angle)]]) * [[major], [minor]]
    return axes.T @ axes * SIGMA_PER_FWHM**2


def smoothed_sky(truth, header, chosen=slice(None)):
    """(y, x) Jy/beam: the chosen components at the frequency of a FITS image, convolved with its restoring beam."""
    size, cell = truth["preset"]["size"], _cell(truth["preset"])
    beam = _covariance(*np.radians([header["BMAJ"], header["BMIN"]]) / cell, np.radians(header["BPA"]))
    fluxes = truth["flux"] * (header["CRVAL3"] / truth["reference_hz"]) ** truth["alpha"]
    image = np.zeros((size, size))
    for (x, y), flux, (major, minor, angle) in zip(truth["xy"][chosen], fluxes[chosen], truth["shapes_rad"][chosen]):
        spread = beam + _covariance(major / cell, minor / cell, angle)
        half = 6 * np.sqrt(spread.diagonal().max())
        window = tuple(slice(max(0, int(at - half)), min(size, int(at + half) + 1)) for at in (y, x))
        offsets = np.moveaxis(np.mgrid[window][::-1], 0, -1) - [x, y]
        peak = flux * np.sqrt(np.linalg.det(beam) / np.linalg.det(spread))
        image[window] += peak * np.exp(-np.sum(offsets @ np.linalg.inv(spread) * offsets, -1) / 2)
    return image


@dataclass(frozen=True)
class Score:
    """Images are (y, x), in units of the thermal noise."""

    truth: dict
    header: fits.Header
    sigma: float  # Jy/beam
    sky: np.ndarray  # the true one, smoothed by the image's beam
    error: np.ndarray  # the image less that

    @classmethod
    def of(cls, folder, restored, robust=0.0):
        """`folder` has the simulation, and `restored` is an image in intrinsic flux, such as restored.int.fits."""
        pixels, header = fits.getdata(restored, header=True)
        truth, sigma = read_truth(folder), thermal_noise(folder, robust)
        sky = smoothed_sky(truth, header) / sigma
        return cls(truth, header, sigma, sky, pixels[0, 0] / sigma - sky)

    @property
    def noise_ratio(self):
        """The robust rms. Sources under the noise keep their sidelobes, so it is a little over 1 at best."""
        return 1.4826 * np.median(np.abs(self.error - np.median(self.error)))

    @property
    def error_ratio(self):
        """The plain rms, which also counts artefacts and errors on sources."""
        return np.sqrt(np.mean(self.error**2))

    def false_peaks(self, sigmas=6):
        """The number of peaks of the error, of either sign, away from any source."""
        size = np.abs(self.error)
        return np.count_nonzero((size == maximum_filter(size, 5)) & (size > sigmas) & (self.sky < 1))

    def point_errors(self, low, high=np.inf):
        """Relative errors at the nearest pixels of the points that peak between so many sigmas."""
        x, y = np.rint(self.truth["xy"][self.truth["kind"] == "point"]).astype(int).T
        return (self.error / np.maximum(self.sky, 1e-30))[y, x][(low < self.sky[y, x]) & (self.sky[y, x] <= high)]

    def flux_ratio(self, kind):
        """The flux summed over the `halo`, the `galaxy` or another kind, less the other sources, over the true sum."""
        own = smoothed_sky(self.truth, self.header, self.truth["kind"] == kind) / self.sigma
        region = own > min(0.5, 0.1 * own.max())
        return 1 + self.error[region].sum() / own[region].sum()

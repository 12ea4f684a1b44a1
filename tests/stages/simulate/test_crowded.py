"""The crowded sky, and the scorer that other tests judge its images with."""

import numpy as np
import pytest
from astropy.io import fits

from support.crowded import Score, read_truth, simulate_crowded, smoothed_sky, thermal_noise
from support.measurement_sets import C, fringe, get_column


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return simulate_crowded(tmp_path_factory.mktemp("crowded"), directions=0).parent


def envelope(u, v, major, minor, angle):
    along, across = u * np.sin(angle) + v * np.cos(angle), u * np.cos(angle) - v * np.sin(angle)
    return np.exp(-(np.pi**2) / (4 * np.log(2)) * ((major * along) ** 2 + (minor * across) ** 2))


def test_the_sky_is_like_a_real_one(folder):
    truth, sigma = read_truth(folder), thermal_noise(folder)
    assert set(truth["kind"]) == {"point", "resolved", "double", "galaxy", "halo"}
    assert np.all((truth["xy"] > 0) & (truth["xy"] < 255))
    assert np.abs(truth["xy"] - np.rint(truth["xy"])).mean() == pytest.approx(0.25, abs=0.04)
    points = truth["flux"][truth["kind"] == "point"] / sigma
    assert points.min() < 1 < np.median(points) < 4 and points[0] == points.max() > 200


def test_the_data_are_the_truth_plus_noise_where_they_are_not_flagged(folder):
    truth, ms = read_truth(folder), folder / "obs.ms"
    uvw, data, flags = (get_column(ms, name)[::9] for name in ("UVW", "DATA", "FLAG"))
    frequencies, left = get_column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0], data[..., 0].copy()
    u, v = uvw.T[:2, :, None] * frequencies / C
    for lm, flux, alpha, shape in zip(*(truth[key] for key in ("lm", "flux", "alpha", "shapes_rad"))):
        spectrum = flux * (frequencies / truth["reference_hz"]) ** alpha
        left -= spectrum * envelope(u, v, *shape) * fringe(uvw, frequencies, *lm)
    assert flags.mean() == pytest.approx(0.05, abs=0.015) and np.abs(data[flags]).min() > 100
    assert left[~flags[..., 0]].view("f4").std() == pytest.approx(truth["preset"]["noise_jy"], rel=0.01)


def test_the_scorer_draws_the_sky_as_a_fourier_transform_does_and_finds_faults(folder, tmp_path):
    truth, sigma, cell = read_truth(folder), thermal_noise(folder), np.radians(20 / 3600)
    header = fits.Header({"BMAJ": 110 / 3600, "BMIN": 80 / 3600, "BPA": 30, "CRVAL3": 1.3e8})
    v, u = np.meshgrid(np.fft.fftfreq(384), -np.fft.fftfreq(384), indexing="ij")  # x grows westward
    transform = 0
    for (x, y), flux, alpha, shape in zip(*(truth[key] for key in ("xy", "flux", "alpha", "shapes_rad"))):
        size = (
            flux * (1.3e8 / truth["reference_hz"]) ** alpha * (envelope(u / cell, v / cell, *shape) if shape[0] else 1)
        )
        transform += size * np.outer(np.exp(-2j * np.pi * v[:, 0] * y), np.exp(2j * np.pi * u[0] * x))
    beam = envelope(u, v, 5.5, 4, np.radians(30))
    image = np.fft.ifft2(transform * beam / beam.mean()).real[:256, :256]
    assert np.abs(smoothed_sky(truth, header) - image).max() < 0.01 * sigma

    image += np.random.default_rng(0).normal(0, sigma, image.shape)
    image -= 0.3 * smoothed_sky(truth, header, truth["kind"] == "halo")
    image.flat[smoothed_sky(truth, header).argmin()] += 12 * sigma
    fits.writeto(tmp_path / "image.fits", image[None, None], header)
    score = Score.of(folder, tmp_path / "image.fits")
    assert (score.noise_ratio, score.error_ratio) == pytest.approx((1, 1), abs=0.03)
    assert score.false_peaks() == 1 and np.abs(score.point_errors(100)).max() < 0.04
    assert (score.flux_ratio("halo"), score.flux_ratio("galaxy")) == pytest.approx((0.7, 1), abs=0.04)

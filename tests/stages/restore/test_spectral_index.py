"""alpha_error.fits against the scatter of alpha.fits over many noisy copies of one source."""

import numpy as np
import pytest
from astropy.io import fits

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.maths.spectra import model_frequencies
from facetflow.stages.core.products.images import Cube, Psfs, Response
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.weights import Bands
from support.run_products import CHANNEL_WEIGHTS, CHANNELS, FREQUENCY, GRID, model_of, power_laws, write_run

WIDE = ImageGrid(600, 600, GRID.cell, GRID.centre)
SIX_BANDS = Bands(CHANNELS, CHANNEL_WEIGHTS, np.arange(6), np.arange(6), CHANNELS[:, None] + [-6e6, 6e6])


def plane(run, name):
    return fits.getdata(run.image(name))[0, 0]


def dish(x, y, frequency):
    return 0.5 ** (((x - 300) ** 2 + (y - 300) ** 2) / 300**2 * (frequency / 150e6) ** 2)


@pytest.mark.parametrize("beam", [None, dish])
def test_the_error_is_the_scatter_of_noisy_trials(tmp_path, beam):
    rng, nodes = np.random.default_rng(1), model_frequencies(CHANNELS, 6)
    y, x = (axis.ravel().astype(np.int32) for axis in np.mgrid[6:600:12, 6:600:12])
    run = write_run(tmp_path, grid=WIDE, model=Model.empty(WIDE, "I", nodes), beam=beam)
    response = Cube.read(tmp_path / "dirty.h5").response
    response = Response(SIX_BANDS, response.weight, response.power)
    sigma = np.array([[1.0, 3, 1, 0.5, 2, 1], [4, 2, 2, 3, 1, 2]]) * 2e-3  # (facet, band), unlike the weights
    noise = (sigma[1 * (np.arange(600) >= 200)].T[:, None] * rng.normal(size=(6, 600, 600))).astype(np.float32)
    for name in ("dirty", "residual"):
        Cube(WIDE, "I", 1, response, noise[:, None]).write(tmp_path / f"{name}.h5")
    psf = np.repeat(Psfs.read(tmp_path / "psfs.h5").central[:1], 6, 0)
    Psfs(WIDE, 0, 1, 1, [], psf).write(tmp_path / "psfs.h5")
    # Each source has, in each band, the flux that the noisy data give: what a deconvolver finds at best.
    facet = 1 * (x >= 200)
    apparent = response.gain[facet]
    if beam:
        apparent = (
            apparent * beam(x[:, None], y[:, None], CHANNELS) / beam(np.array([[100], [400]]), 300, CHANNELS)[facet]
        )
    measured = (CHANNELS / FREQUENCY) ** -0.8 + sigma[facet] * rng.normal(size=(len(x), 6)) / apparent
    terms = np.polynomial.polynomial.polyfit(np.log(CHANNELS / FREQUENCY), measured.T, 5)
    flux = np.polynomial.polynomial.polyval(np.log(nodes / FREQUENCY), terms)
    Model(WIDE, "I", nodes, x, y, flux[:, None], True).write(tmp_path / "model.h5")

    assert run.restore() == 0

    in_errors = (plane(run, "alpha")[y, x] + 0.8) / plane(run, "alpha_error")[y, x]
    for own in (in_errors[facet == 0], in_errors[facet == 1]):  # 850 trials or more: 2.4%, and 2% for the noise
        assert own.std() == pytest.approx(1, abs=0.1) and abs(own.mean()) < 0.12


def test_the_index_is_blank_where_its_error_is_too_large(tmp_path):
    run = write_run(
        tmp_path, gains=(1, 1), model=model_of([20, 60], [40, 40], power_laws([1, 0.01], [-1, -1])), threshold=1e-3
    )

    assert run.restore() == 0
    assert plane(run, "alpha")[40, 20] == pytest.approx(-1, abs=1e-3) and np.isnan(plane(run, "alpha")[40, 60])
    np.testing.assert_array_equal(np.isnan(plane(run, "alpha")), ~(plane(run, "alpha_error") <= 0.5))

    assert run.restore("--restore-max-alpha-error", 2) == 0
    assert plane(run, "alpha")[40, 60] == pytest.approx(-1, abs=1e-3) and plane(run, "alpha_error")[40, 60] > 0.5


def test_a_facet_with_one_band_has_no_index(tmp_path):
    model = model_of([20, 60], [40, 40], power_laws([1, 1], [-1, -1]))
    run = write_run(tmp_path, gains=[[0] * 3 + [1] * 3, [1] * 6], model=model)

    assert run.restore() == 0

    assert np.isnan(plane(run, "alpha")[:, :32]).all() and plane(run, "alpha")[40, 60] == pytest.approx(-1, abs=1e-3)

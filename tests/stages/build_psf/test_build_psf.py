import h5py
import numpy as np
import pytest

from facetflow.stages.core.gridding.kernels.planes import TileGrid
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Psfs
from support.gridder_files import Field, stage
from support.gridding import C, fringe, relative_error
from support.measurement_sets import get_column


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    return Field(tmp_path_factory.mktemp("field"), scheme="natural")


def baseline_gains(field, facet, channels=slice(None)):
    """uvw, frequencies and g_p g_q*, from the Measurement Set and the H5parm."""
    uvw, time, p, q = (get_column(field.folder / "obs.ms", name) for name in ("UVW", "TIME", "ANTENNA1", "ANTENNA2"))
    frequencies = get_column(field.folder / "obs.ms/SPECTRAL_WINDOW", "CHAN_FREQ")[0, channels]
    with h5py.File(field.folder / "gains.h5") as file:
        table, position = file["sol000/amplitude000"], Facets.read(field.folder / "facets.h5").directions[facet]
        direction = np.linalg.norm(file["sol000/source"]["dir"] - position, axis=1).argmin()
        gains = table["val"][:, :, :, direction] * np.exp(1j * file["sol000/phase000/val"][:, :, :, direction])
        gains = gains.reshape(*gains.shape[:3], -1)[..., 0]
        slot = np.abs(time[:, None] - table["time"][:]).argmin(1)[:, None]
        cell = np.abs(frequencies[:, None] - table["freq"][:]).argmin(1)
    return uvw, frequencies, gains[slot, cell, p[:, None]] * gains[slot, cell, q[:, None]].conj()


def lower_band(field, facet):
    uvw, frequencies, gains = baseline_gains(field, facet, slice(4))
    return uvw, frequencies, np.abs(gains) ** 2


@pytest.mark.parametrize("smearing", [False, True])
def test_each_psf_is_that_of_its_own_gains_and_place(field, smearing):
    shards = field.sharded("build_psf", 2, *field.weighted, f"--gridder-smearing={smearing}", "--gridder-psf-size=41")
    psfs, facets = [psf for path in shards for psf in Psfs.read(path).psfs], Facets.read(field.folder / "facets.h5")
    grid = facets.grid
    assert {psf.facet for psf in psfs} == set(range(len(facets)))

    offsets = np.vstack([[0, 0], np.random.default_rng(1).integers(-20, 21, (30, 2))])
    for psf in psfs[::5]:
        uvw, frequencies, power = lower_band(field, psf.facet)
        l, m = grid.lm(psf.x, psf.y)
        n = np.sqrt(1 - l * l - m * m)
        seen = power / power.sum()
        if smearing:
            sweep = np.cross([0, np.cos(grid.centre.dec), np.sin(grid.centre.dec)], uvw) * 7.2921e-5 * 120
            seen *= np.sinc(np.outer(sweep @ [l, m, n - 1], frequencies) / C)
            seen *= np.sinc(uvw @ [l, m, n - 1] * (frequencies[1] - frequencies[0]) / C)[:, None]
        sheared = (uvw[:, :2] - np.outer(uvw[:, 2], [l / n, m / n])) * [-grid.cell, grid.cell]
        exact = [np.sum(seen * np.cos(2 * np.pi * np.outer(sheared @ step, frequencies) / C)) for step in offsets]
        assert relative_error(psf.pixels[0][20 + offsets[:, 1], 20 + offsets[:, 0]], exact) <= 1e-3


def test_the_central_psf_is_the_exact_image_of_a_source_at_the_centre(field):
    (path,) = field.sharded("build_psf", 1, *field.weighted)
    facets = Facets.read(field.folder / "facets.h5")
    uvw, frequencies, power = lower_band(field, facets.at(64, 64))
    x, y = np.random.default_rng(2).integers(0, 128, (2, 50))
    exact = [
        np.sum(power * fringe(uvw, frequencies, *facets.grid.lm(*pixel)).real) / power.sum() for pixel in zip(x, y)
    ]
    assert relative_error(Psfs.read(path).central[0][y, x], exact) <= 1e-4


def test_signatures_give_what_one_facet_sees_of_a_source_with_the_gains_of_another(field):
    (path,) = field.sharded("build_psf", 1, *field.weighted)
    signatures = Psfs.read(path).signatures
    gains = np.array([baseline_gains(field, facet)[2].ravel() for facet in range(len(signatures))])
    gains /= np.linalg.norm(gains, axis=1, keepdims=True)
    exact = (gains @ gains.conj().T).real
    assert exact.min() < 0.8
    np.testing.assert_allclose(signatures @ signatures.T, exact, atol=0.08)


@pytest.mark.parametrize(("with_w_term", "name"), [(False, "the PSF cut-outs"), (True, "the central PSF")])
def test_the_self_check_stops_psfs_that_are_a_little_off(field, tmp_path, monkeypatch, capsys, with_w_term, name):
    image = TileGrid.image
    monkeypatch.setattr(
        TileGrid, "image", lambda grid: image(grid) * (1.01 if bool(grid.tile.depth) == with_w_term else 1)
    )
    assert stage("build_psf", *field.weighted, "--output", tmp_path / "out.h5") == 1
    assert f"self-check of {name} failed" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())

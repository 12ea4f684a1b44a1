from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.sky.as_sources import as_sources
from facetflow.stages.core.sky.read import read_sky
from facetflow.stages.restore.sky.source_list import write_source_list
from support.dp3 import dp3, needs_dp3
from support.frames import by_casacore
from support.measurement_sets import CENTRE, get_column, make_ms
from support.run_products import CHANNELS, FREQUENCY, GRID, model_of, sources_model, two_facets

X, Y = np.array([5, 60, 70, 20]), np.array([40, 20, 70, 3])


def spectra(frequencies):
    """A power law, a curved spectrum, a negative one and one that changes sign."""
    ratio = frequencies / FREQUENCY
    return np.array([2 * ratio**-0.8, ratio**-2 + ratio**2, -0.3 * ratio, np.log(ratio) + 0.05])[:, None]


def rows_of(path):
    return [line.split(", ") for line in path.read_text().splitlines()[1:] if not line.startswith("#")]


@needs_dp3
def test_dp3_predicts_the_model_and_solves_for_its_patches(tmp_path):
    grid, ms, sources = replace(GRID, centre=CENTRE), tmp_path / "obs.ms", tmp_path / "sources.txt"
    make_ms(ms, windows=[CHANNELS], dumps=2)
    write_source_list(sources, model_of(X, Y, spectra, grid), two_facets(grid), FREQUENCY)

    solve = [f"ddecal.sourcedb={sources}", f"ddecal.h5parm={tmp_path}/gains.h5", "ddecal.mode=scalar", "ddecal.nchan=0"]
    dp3(ms, "steps=[predict,ddecal]", f"predict.sourcedb={sources}", "ddecal.solint=0", *solve)

    l, m = (48 - X) * grid.cell, (Y - 40) * grid.cell
    delay = get_column(ms, "UVW") @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / 299792458
    exact = (spectra(CHANNELS)[:, 0] * np.exp(2j * np.pi * delay[..., None] * CHANNELS)).sum(1)
    assert np.linalg.norm(get_column(ms, "DATA")[..., 0] - exact) < 3e-5 * np.linalg.norm(exact)
    with h5py.File(tmp_path / "gains.h5") as file:
        assert sorted(file["sol000/source"]["name"]) == [b"[east]", b"[west]"]
        np.testing.assert_allclose(file["sol000/amplitude000/val"], 1, atol=0.01)


WIDE = ImageGrid(24000, 24000, GRID.cell / 2, CENTRE)  # 34 degrees across
FAR_X, FAR_Y = np.array([900.3, 12000.0, 21000.7, 15000.2]), np.array([20000.6, 11000.5, 3000.1, 23000.9])
SHAPES = np.array([[30.0, 8, 0.4], [0, 0, 0], [20, 20, 0], [25, 0, 2.0]])


def curved(frequencies):
    logs = np.log(frequencies / FREQUENCY)
    terms = np.array([[0.7, -0.8, 0, 0], [0, -0.5, -0.4, 0.3], [1, 0.3, 0.2, 0], [-1, -2, 0, 0]])
    return np.exp(terms @ logs ** np.arange(4)[:, None])[:, None]


def visibilities(sky, uvw):
    """(row, chan), by the formula that `Components` are made for."""
    turns, (major, minor, angle) = uvw[:, None] * CHANNELS[:, None] / 299792458, sky.shapes.T
    along = turns @ [major * np.sin(angle), major * np.cos(angle), sky.depths[:, 0]]
    across = turns @ [minor * np.cos(angle), -minor * np.sin(angle), sky.depths[:, 1]]
    fringes = np.exp(2j * np.pi * turns @ (CENTRE.lmn(sky.radec) - [0, 0, 1]).T)
    return (fringes * np.exp(-(np.pi**2) * (along**2 + across**2) / np.log(16)) * sky.spectra(CHANNELS)[:, 0].T).sum(-1)


def one_facet(grid):
    runs = np.array([[row, 0, grid.width, 0] for row in range(grid.height)], np.int32)
    centres = np.array([[grid.centre.ra, grid.centre.dec]])
    return replace(two_facets(), grid=grid, centres=centres, directions=centres, names=("all",), runs=runs)


@needs_dp3
def test_dp3_and_our_readers_predict_gaussians_far_from_the_centre_as_they_lie_in_the_image(tmp_path):
    ms, sources = tmp_path / "obs.ms", tmp_path / "sources.txt"
    make_ms(ms, windows=[CHANNELS], dumps=2)
    (model := replace(sources_model(FAR_X, FAR_Y, SHAPES, curved, WIDE), true_sky=True)).write(tmp_path / "model.h5")
    write_source_list(sources, model, one_facet(WIDE), FREQUENCY)

    dp3(ms, "steps=[predict]", f"predict.sourcedb={sources}")

    # Each Gaussian as a cloud of points in the image, by Gauss-Hermite quadrature, with its w term.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    exact, uvw = 0, get_column(ms, "UVW")
    for x, y, (major, minor, angle), flux in zip(FAR_X, FAR_Y, SHAPES, curved(CHANNELS)[:, 0]):
        offsets = ((major * nodes[:, None] + 1j * minor * nodes) * np.exp(1j * angle)).ravel() / np.sqrt(np.log(256))
        l, m = WIDE.lm(x - offsets.imag, y + offsets.real)
        delay = uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / 299792458
        share = np.outer(weights, weights).ravel() / (2 * np.pi)
        exact = exact + flux * (share @ np.exp(2j * np.pi * delay[..., None] * CHANNELS))
    assert np.linalg.norm(get_column(ms, "DATA")[..., 0] - exact) < 1e-4 * np.linalg.norm(exact)
    for path in (sources, tmp_path / "model.h5"):
        assert np.linalg.norm(visibilities(read_sky(path, CENTRE), uvw) - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize("frame", ["J2000", "B1950"])
def test_the_list_reads_back_as_the_same_sources(tmp_path, frame):
    grid = replace(WIDE, centre=replace(CENTRE, frame=frame))
    model = sources_model(FAR_X, FAR_Y, SHAPES, curved, grid)
    write_source_list(tmp_path / "sources.txt", model, one_facet(grid), FREQUENCY)

    found = as_sources(read_sky(tmp_path / "sources.txt", grid.centre), grid, "I", model.frequencies).sources

    wanted = model.sources.select(np.argsort(FAR_Y))
    np.testing.assert_allclose([found.x, found.y], [wanted.x, wanted.y], atol=1e-4)
    np.testing.assert_allclose(found.flux, wanted.flux, rtol=5e-5)
    np.testing.assert_allclose(found.shapes[:, :2], wanted.shapes[:, :2], atol=1e-3)
    np.testing.assert_allclose(found.shapes[2:, 2], wanted.shapes[2:, 2], atol=1e-4)  # the others are round


@needs_dp3
def test_dp3_predicts_nothing_from_an_empty_model(tmp_path):
    grid, ms = replace(GRID, centre=CENTRE), tmp_path / "obs.ms"
    make_ms(ms, visibilities=lambda rows, freqs: np.ones((len(rows.uvw), len(freqs), 4)), dumps=1)
    write_source_list(tmp_path / "sources.txt", Model.empty(grid, "I", CHANNELS), two_facets(grid), FREQUENCY)

    dp3(ms, "steps=[predict]", f"predict.sourcedb={tmp_path}/sources.txt")

    assert not get_column(ms, "DATA").any()


def test_the_list_reads_back_with_its_spectra_and_polarisation(tmp_path):
    model = model_of(X, Y, lambda frequencies: spectra(frequencies) * [[1], [-0.1]], stokes="IV")
    write_source_list(tmp_path / "sources.txt", model, two_facets(), FREQUENCY)

    found = read_sky(tmp_path / "sources.txt", GRID.centre)

    by_patch = [3, 0, 1, 2]  # and then by row
    np.testing.assert_allclose(found.spectra(CHANNELS)[:, 0], spectra(CHANNELS)[by_patch, 0], rtol=2e-5, atol=1e-5)
    reference = np.array([FREQUENCY])
    circular = found.spectra(reference)[:, found.stokes.index("V")]
    np.testing.assert_allclose(circular, -0.1 * spectra(reference)[by_patch, 0], rtol=1e-5)


@pytest.mark.parametrize(("frame", "arcsec"), [("J2000", 1e-6), ("B1950", 1e-4)])
def test_positions_are_j2000_on_both_sides_of_ra_0_and_the_equator(tmp_path, frame, arcsec):
    grid = ImageGrid(96, 81, GRID.cell, Direction(0.0, 0.0, frame))
    write_source_list(tmp_path / "sources.txt", model_of(X, Y, spectra, grid), two_facets(grid), FREQUENCY)

    rows = {row[0]: row for row in rows_of(tmp_path / "sources.txt")}

    for x, y in zip(X, Y):
        ra, dec = rows[f"x{x}y{y}"][3:5]
        found = SkyCoord(ra, dec.replace(".", ":", 2), unit=("hour", "deg"), frame="fk5")
        l, m = (48 - x) * grid.cell, (y - 40) * grid.cell
        expected = by_casacore(np.arctan2(l, np.sqrt(1 - l * l - m * m)), np.arcsin(m), frame, "J2000")
        assert found.separation(expected).arcsec < arcsec
    assert float(rows["x5y40"][9].strip("[]")) == pytest.approx(-0.8, abs=1e-5)


@pytest.mark.parametrize(
    ("names", "shared", "patches"),
    [
        (("[a,b]", "c d"), False, ["a_b", "c_d"]),
        (("\u661f", "\u6708"), False, ["Patch_0", "Patch_1"]),
        (("a_3_0", "a_3_1"), True, ["a_3"]),
    ],
)
def test_each_direction_is_one_patch_with_a_plain_name(tmp_path, names, shared, patches):
    facets = replace(two_facets(), names=names, directions=two_facets().centres[[0, 0 if shared else 1]])
    write_source_list(tmp_path / "sources.txt", model_of(X, Y, spectra), facets, FREQUENCY)

    rows = rows_of(tmp_path / "sources.txt")

    assert [row[2] for row in rows if not row[0]] == patches
    assert [row[2] for row in rows if row[0]] == [patches[0]] * 2 + [patches[-1]] * 2

from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.sky.read import read_sky
from facetflow.stages.restore.source_list import write_source_list
from support.dp3 import dp3, needs_dp3
from support.measurement_sets import CENTRE, get_column, make_ms
from support.run_products import CHANNELS, FREQUENCY, GRID, model_of, two_facets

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

    by_patch = [0, 3, 1, 2]
    np.testing.assert_allclose(found.spectra(CHANNELS)[:, 0], spectra(CHANNELS)[by_patch, 0], rtol=2e-5, atol=1e-5)
    reference = np.array([FREQUENCY])
    circular = found.spectra(reference)[:, found.stokes.index("V")]
    np.testing.assert_allclose(circular, -0.1 * spectra(reference)[by_patch, 0], rtol=1e-5)


@pytest.mark.parametrize(("frame", "name"), [("J2000", "fk5"), ("B1950", "fk4")])
def test_positions_are_j2000_on_both_sides_of_ra_0_and_the_equator(tmp_path, frame, name):
    grid = ImageGrid(96, 81, GRID.cell, Direction(0.0, 0.0, frame))
    write_source_list(tmp_path / "sources.txt", model_of(X, Y, spectra, grid), two_facets(grid), FREQUENCY)

    rows = {row[0]: row for row in rows_of(tmp_path / "sources.txt")}

    for x, y in zip(X, Y):
        ra, dec = rows[f"x{x}y{y}"][3:5]
        found = SkyCoord(ra, dec.replace(".", ":", 2), unit=("hour", "deg"), frame="fk5")
        l, m = (48 - x) * grid.cell, (y - 40) * grid.cell
        expected = SkyCoord(np.arctan2(l, np.sqrt(1 - l * l - m * m)), np.arcsin(m), unit="rad", frame=name)
        assert found.separation(expected.fk5).arcsec < 1e-6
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

"""Dirty images through the stages, from real sets and from rearranged ones."""

import json
import shutil
from importlib import import_module

import numpy as np
import pytest

from facetflow.stages.core.formats.measurement_set import describe
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.products.images import Cube
from facetflow.stages.ingest import plan
from facetflow.stages.ingest.cli import main
from facetflow.stages.simulate.observe import simulate
from facetflow.stages.simulate.presets import PRESETS
from support.ingested import dirty_from_files, dirty_from_ms, ingest, refusal, weigh
from support.measurement_sets import fringe, get_column, make_ms, open_table, put_column

WITH_PEAKS = [
    "alma_hd142527_b9",
    "lofar_hba_dysco_a1775",
    "lofar_hba_3c48",
    "wsrt_3c343",
    "vlba_m87",
    "gmrt_1543+480",
    "vla_3c273",
]
WITH_QUIRKS = [
    "alma_antennae_mosaic",
    "alma_icrs_1bl",
    "askap_1bl",
    "evla_2spw",
    "evla_ka_1spw",
    "lofar_hba_bda",
    "lofar_hba_raw",
    "lofar_hba_wsclean_predict",
    "lwasv_nans",
    "mwa_cotter",
    "wsrt_3c286",
]
REFUSED = {
    "meerkat_allflagged": "is flagged",
    "askap_allflagged": "is flagged",
    "paper_xy_only": "only the correlations XY",
    "alma_antennae_mosaic": "several fields",
}


def dirty_cube(ms, folder, size, cell, *, bands=1, scheme="natural", ingesting=(), solving=()):
    def stage(name, *words):
        assert import_module(f"facetflow.stages.{name}.cli").main(words) == 0

    folder.mkdir(exist_ok=True)
    data, weights, facets, jones, tiles, cube = (folder / f"{letter}.h5" for letter in "vwfjtc")
    image, inputs = [f"--image-size={size}", f"--image-cell={cell}rad"], ["--visibilities", data, "--facets", facets]
    ingest(ms, data, *ingesting)
    weigh([data], weights, *image, f"--image-bands={bands}", f"--weighting-scheme={scheme}")
    stage("tessellate", "--visibilities", data, "--output", facets, *image, *solving)
    stage("compute_jones", *inputs, "--output", jones, *solving)
    stage("grid_facets", *inputs, "--weights", weights, "--jones", jones, "--output", tiles, "--threads", 1)
    stage("normalize", "--facet-images", tiles, "--facets", facets, "--output", cube)
    return Cube.read(cube)


@pytest.mark.parametrize("name", WITH_PEAKS)
def test_real_sets_peak_where_and_as_high_as_published(shared, real_ms, tmp_path, name):
    peak = json.loads((shared / "data" / "peaks.json").read_text())[name]
    cube = dirty_cube(real_ms(name), tmp_path, peak["size"], np.radians(peak["cell_arcsec"] / 3600))
    x, y = peak["size"] // 2 - peak["peak_east_px"], peak["size"] // 2 + peak["peak_north_px"]
    assert cube.pixels[0, 0, y, x] == pytest.approx(peak["peak_jy"], rel=3e-4)


@pytest.mark.parametrize("name", WITH_PEAKS + WITH_QUIRKS)
def test_real_sets_image_like_a_direct_sum(real_ms, tmp_path, name):
    field = 7 if name == "alma_antennae_mosaic" else None
    found = describe(ms := real_ms(name), DataOptions(field=field))
    cell = min(0.3 / found.longest_uv, 0.01)
    cube = dirty_cube(ms, tmp_path, 64, cell, ingesting=[f"--data-field={field}"] * bool(field))
    x, y = np.column_stack([np.random.default_rng(0).integers(0, 64, (2, 10)), [32, 32], [0, 63]])
    exact = dirty_from_ms(ms, np.column_stack([32 - x, y - 32]) * cell, found.observation.column, field)
    assert np.abs(cube.pixels[0, 0][y, x] - exact).max() < 3e-4 * np.abs(exact).max()


@pytest.mark.parametrize("name", REFUSED)
def test_real_sets_are_refused_with_their_true_cause(real_ms, tmp_path, capsys, name):
    assert REFUSED[name] in refusal(capsys, main, "--ms", real_ms(name), "--output", tmp_path / "v.h5")


def test_every_real_set_is_covered(shared):
    names = {path.name.removesuffix(".tar.gz") for path in (shared / "data" / "ms").iterdir()}
    assert names == {*WITH_PEAKS, *WITH_QUIRKS, *REFUSED}


ROW_COLUMNS = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "FLAG", "WEIGHT_SPECTRUM")


def shuffle_rows(ms):
    order = np.random.default_rng(0).permutation(len(get_column(ms, "TIME")))
    for name in ROW_COLUMNS:
        put_column(ms, name, get_column(ms, name)[order])


def swap_baselines(ms):
    old = {name: get_column(ms, name) for name in ("ANTENNA1", "ANTENNA2", "UVW", "DATA")}
    new = {"ANTENNA1": old["ANTENNA2"], "ANTENNA2": old["ANTENNA1"], "UVW": -old["UVW"]}
    swapped = np.random.default_rng(0).random(len(old["UVW"])) < 0.5
    for name, values in (new | {"DATA": old["DATA"][..., [0, 2, 1, 3]].conj()}).items():
        put_column(ms, name, np.where(swapped, values.T, old[name].T).T)


def reverse_channels(ms):
    for name in "DATA", "FLAG", "WEIGHT_SPECTRUM":
        put_column(ms, name, get_column(ms, name)[:, ::-1])
    put_column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ", get_column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[:, ::-1])


def add_autocorrelations(ms):
    old = {name: get_column(ms, name) for name in ROW_COLUMNS}
    added = {name: values[::5] for name, values in old.items()}
    added |= {"ANTENNA2": added["ANTENNA1"], "UVW": 0 * added["UVW"], "DATA": added["DATA"] + 1000}
    with open_table(ms, write=True) as table:
        table.addrows(len(added["TIME"]))
    for name in ROW_COLUMNS:
        put_column(ms, name, np.concatenate([old[name], added[name]]))


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """A set with direction-dependent gains, a way to image it, and its image."""
    folder, preset = tmp_path_factory.mktemp("tiny"), PRESETS["tiny"]
    simulate(preset, folder)

    def image(ms):
        cell, solving = np.radians(preset.cell_arcsec / 3600), [f"--solutions={folder / 'gains.h5'}"]
        return dirty_cube(ms, ms.parent / "work", 128, cell, bands=2, scheme="briggs", solving=solving).pixels[...]

    return folder / "obs.ms", image, image(folder / "obs.ms")


@pytest.mark.parametrize("rearrange", [shuffle_rows, swap_baselines, reverse_channels, add_autocorrelations])
def test_the_arrangement_of_a_set_does_not_change_its_image(simulated, tmp_path, rearrange):
    original, image, expected = simulated
    rearrange(ms := shutil.copytree(original, tmp_path / "obs.ms"))
    assert np.abs(image(ms) - expected).max() < 1e-4 * expected.max()


def test_bands_that_are_left_have_the_right_flux_at_their_own_frequency(tmp_path):
    def steep_source(rows, frequencies):
        return (fringe(rows.uvw, frequencies, 1e-3, 2e-3) * (frequencies / 150e6) ** -0.8)[..., None] * [1, 0, 0, 1]

    flag = (np.arange(24) // 8 == 1)[:, None] | (np.arange(24) == 0)[:, None]
    ms = make_ms(tmp_path / "a.ms", steep_source, windows=[np.linspace(120e6, 168e6, 24)], flag=flag)
    cube = dirty_cube(ms, tmp_path, 64, 2e-4, bands=6)
    bands = cube.response.bands
    assert bands.numbers.tolist() == [0, 1, 4, 5]
    np.testing.assert_allclose(cube.pixels[:, 0, 42, 27], (bands.centres / 150e6) ** -0.8, rtol=4e-4)


def test_dysco_data_read_in_batches_of_several_blocks(real_ms, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "BLOCK_SAMPLES", 1000)
    ms, lm = real_ms("lofar_hba_dysco_a1775"), [(-2e-5, 3e-4), (0, 0)]
    found = ingest(ms, tmp_path / "v.h5", "--memory=4GB")
    assert len(found.blocks) > 20
    np.testing.assert_allclose(dirty_from_files([found], lm), dirty_from_ms(ms, lm), rtol=1e-6)

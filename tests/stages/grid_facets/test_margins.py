from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from facetflow.stages.core.gridding.data.dataset import Dataset, WeightedDataset
from facetflow.stages.core.gridding.data.reading import Reader
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.plan import tiling
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.grid_facets import margins
from support.gridder_files import Field
from support.gridding import mueller, pixel_fringe, random_facets, relative_error


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    return Field(tmp_path_factory.mktemp("field"))


def cube_of(field, *words, shards=1):
    field.cube(*words, shards=shards)
    return Cube.read(field.folder / "cube.h5")


def apparent_by_direct_sum(field, facet, band, x, y):
    folder = field.folder
    data = Dataset([folder / "vis.h5"], [folder / "jones.h5"], folder / "facets.h5")
    image, weight, power = np.zeros(len(x)), 0, 0
    reader = Reader(WeightedDataset(data, folder / "weights.h5", "I"), Engine(1e-4), values=True)
    for chunk in reader.chunks(reader.keys, band, 1 << 20):
        seen = mueller(chunk, facet, "I")
        corrected = chunk.weight * sum(seen["IQUV".index(s)].conj() * values for s, values in chunk.values.items())
        image += [np.vdot(pixel_fringe(chunk, data.facets.grid, i, j), corrected).real for i, j in zip(x, y)]
        weight, power = weight + chunk.weight.sum(), power + np.sum(chunk.weight * np.abs(seen) ** 2)
    return image / np.sqrt(weight * power)


@pytest.mark.parametrize(("shards", "tile_side"), [(1, 1400), (3, 24)])
def test_a_margin_is_the_facets_own_image_round_it(field, monkeypatch, shards, tile_side):
    monkeypatch.setattr(tiling, "_SIDES", [tile_side] * 3)
    cube = cube_of(field, "--gridder-accuracy=1e-5", shards=shards)

    facets = Facets.read(field.folder / "facets.h5")
    labels = facets.labels(facets.grid.box.grown(10))
    assert [margin.facet for margin in cube.margins] == np.unique(facets.runs[:, 3]).tolist()
    for margin in cube.margins:
        own = labels == margin.facet
        np.testing.assert_array_equal(
            [margin.y + 10, margin.x + 10], np.nonzero(binary_dilation(own, np.ones((21, 21))) & ~own)
        )
    for band, margin in enumerate([cube.margins[0], cube.margins[-1]]):
        some = np.linspace(0, len(margin.x) - 1, 20).astype(int)
        exact = apparent_by_direct_sum(field, margin.facet, band, margin.x[some], margin.y[some])
        assert relative_error(margin.values[band, 0][some], exact) <= 3e-5


def test_margins_leave_the_image_as_it_is(field, monkeypatch):
    with_margins = field.cube("--gridder-accuracy=1e-5")
    monkeypatch.setattr(margins, "MARGIN_PIXELS", 0)
    assert relative_error(with_margins, field.cube("--gridder-accuracy=1e-5")) <= 2e-5


def test_there_are_none_where_the_image_is_continuous(field, tmp_path):
    replace(Jones.read(field.folder / "jones.h5"), factors=[]).write(tmp_path / "jones.h5")
    replace(Facets.read(field.folder / "facets.h5"), blend=2.0).write(tmp_path / "facets.h5")
    assert not cube_of(field, "--jones", tmp_path / "jones.h5").margins
    assert not cube_of(field, "--facets", tmp_path / "facets.h5").margins


def test_a_cube_from_before_margins_opens(field):
    pixels = field.cube()
    with h5py.File(field.folder / "cube.h5", "r+") as file:
        del file["margins"]
    cube = Cube.read(field.folder / "cube.h5")
    assert not cube.margins and np.array_equal(cube.pixels[...], pixels)


@pytest.mark.parametrize("cell", [1e-3, 0.019, 0.04])
def test_margins_are_gridded_and_above_the_horizon(cell):
    facets, _ = random_facets(np.random.default_rng(3), 61, 50, cell, 5)
    box = facets.grid.box.grown(12)
    for facet, outline in tiling.facet_outlines(facets, 10, beyond_image=True).items():
        y, x = np.array(np.nonzero(facets.margin_pixels(facet, box, 10))) - 12
        row = np.searchsorted(outline.y, y)
        assert len(x) and np.all((outline.y[row] == y) & (outline.first[row] <= x) & (x <= outline.last[row]))
        assert np.hypot(*facets.grid.lm([outline.first, outline.last], outline.y)).max() < 1

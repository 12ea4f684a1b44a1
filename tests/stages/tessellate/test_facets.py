import math
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from facetflow.stages.core.formats.regions import read_regions
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.parsing.positions import mean_direction
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import assign_facets
from facetflow.stages.tessellate.cells import direction_cells, sky_position, whole_field
from facetflow.stages.tessellate.directions import Directions
from facetflow.stages.tessellate.layout import cut_cells, facets_of
from facetflow.stages.tessellate.outliers import with_outliers
from facetflow.stages.tessellate.plan import plan_facets
from support.measurement_sets import CENTRE, make_ms

GRID = ImageGrid(96, 81, 1e-3, Direction(1.0, 0.8))
CENTRES = [GRID.centre, Direction(0.0, 0.0), Direction(6.2831, -0.002), Direction(2.0, math.pi / 2)]


@pytest.fixture(autouse=True)
def _no_warnings_yet():
    log.record.warnings.clear()


def directions_at(xy, grid=GRID):
    return Directions(tuple(f"d{k}" for k in range(len(xy))), sky_position(np.array(xy, float), grid))


def tessellate(sets, grid=GRID, beam_width=None, squares=None, **options):
    cells = direction_cells(sets, grid) if sets else whole_field(grid)
    chosen = FacetOptions(grid=squares, **options)
    return facets_of(cut_cells(cells, grid, chosen, beam_width and beam_width / 10), grid, chosen.blend)


def labels_of(facets):
    """Painted run by run, checking that each pixel above the horizon is painted once and no other at all."""
    grid = facets.grid
    labels, painted = np.full(grid.shape, -1), np.zeros(grid.shape, int)
    for y, x0, x1, facet in facets.runs:
        labels[y, x0:x1] = facet
        painted[y, x0:x1] += 1
    y, x = np.indices(grid.shape)
    np.testing.assert_array_equal(painted, np.hypot(*grid.lm(x, y)) < 1)
    np.testing.assert_array_equal(facets.labels(grid.box), labels)
    return labels


def xy_of(radec, grid):
    return np.stack(grid.xy(*grid.centre.lmn(radec)[..., :2].T), -1)


def assert_nearest(facets, sites):
    """The site nearest to each pixel's facet's direction is the one nearest to the pixel."""
    sites, labels = np.array(sites, float), labels_of(facets)
    y, x = np.nonzero(labels >= 0)
    distances = np.hypot(x[:, None] - sites[:, 0], y[:, None] - sites[:, 1])
    chosen = np.linalg.norm(xy_of(facets.directions, facets.grid)[:, None] - sites, axis=-1).argmin(1)
    assert (distances[np.arange(len(x)), chosen[labels[y, x]]] <= distances.min(1) + 1e-5).all()


coordinate = st.one_of(st.floats(-60, 160), st.integers(0, 10).map(lambda step: 10.0 * step))


@given(
    sites=st.lists(st.tuples(coordinate, coordinate), min_size=1, max_size=14),
    centre=st.sampled_from(CENTRES),
    squares=st.sampled_from([None, 1, 2, 5]),
    max_size=st.sampled_from([None, 0.02, 0.05]),
)
def test_every_pixel_gets_its_nearest_direction(sites, centre, squares, max_size):
    grid = ImageGrid(96, 81, 1e-3, centre)
    facets, _ = tessellate([directions_at(sites, grid)], grid, squares=squares, max_size=max_size)
    assert_nearest(facets, sites)
    assert len(set(facets.names)) == len(facets)
    assert all(0 < min(box.shape) <= max(box.shape) <= (max_size or 1) / grid.cell + 1 for box in facets.boxes)


@pytest.mark.parametrize(
    "sites",
    [
        [(5, 5)],
        [(20, 40), (60, 40)],
        [(40, 20), (40, 60)],
        [(10 * k, 10 * k) for k in range(9)],
        [(x, y) for x in range(0, 100, 20) for y in range(0, 100, 20)],
        [(48 + 30 * math.cos(k), 40 + 30 * math.sin(k)) for k in range(20)],
        [(40, 40), (40.2, 40), (40.4, 40), (40, 40)],
        [(-500, 40), (600, 41), (-700, 40)],
    ],
    ids=["one", "across", "upright", "collinear", "lattice", "ring", "slivers", "outside"],
)
def test_degenerate_directions(sites):
    assert_nearest(tessellate([directions_at(sites)])[0], sites)


def test_two_sets_of_directions_are_both_respected():
    first, second = np.random.default_rng(1).uniform(0, 90, (2, 6, 2))
    facets, _ = tessellate([directions_at(first), directions_at(second)])
    assert_nearest(facets, first)
    assert_nearest(facets, second)


def test_a_direction_behind_the_sky_gets_nothing():
    radec = np.array([[1.02, 0.8], [1.0 + math.pi, -0.8]])
    assert tessellate([Directions(("near", "antipode"), radec)])[0].names == ("near",)


@pytest.mark.parametrize("squares", [None, 7])
@pytest.mark.parametrize("cell", [0.031, 0.3, 3.0])
def test_the_horizon(cell, squares):
    grid = ImageGrid(96, 81, cell, GRID.centre)
    facets, text = tessellate([], grid, squares=squares)
    labels_of(facets)
    assert (grid.centre.lmn(facets.centres)[:, 2] > 0).all()
    assert "nan" not in text


def test_the_plain_field_is_one_facet_on_the_centre():
    facets, _ = tessellate([])
    np.testing.assert_allclose(facets.centres, [[1.0, 0.8]])


def test_squares_are_equal_and_take_the_beam_at_their_centres():
    grid = ImageGrid(96, 96, 1e-3, GRID.centre)
    facets, _ = tessellate([], grid, squares=3, beam_width=0.01)
    np.testing.assert_array_equal(labels_of(facets), np.arange(9).reshape(3, 3).repeat(32, 0).repeat(32, 1))
    np.testing.assert_allclose(xy_of(facets.centres, grid), [(x, y) for y in (16, 48, 80) for x in (16, 48, 80)])


def test_a_beam_is_sampled_at_a_tenth_of_its_width():
    facets, _ = tessellate([], beam_width=0.2)
    assert max(max(box.shape) for box in facets.boxes) <= 20
    assert len(facets) == 25


def test_too_many_facets_are_refused_unless_unasked():
    grid = ImageGrid(1000, 1000, 1e-5, GRID.centre)
    with pytest.raises(InputError, match=r"the most is 10000\. Raise facets\.max_size"):
        tessellate([], grid, max_size=1e-9)
    assert len(tessellate([], grid, beam_width=1e-4)[0]) < 3000
    assert "as the beam calls for" in log.record.warnings[0]


def test_blended_shares_sum_to_one(tmp_path):
    tessellate([directions_at([(20, 20), (70, 30), (40, 70)])], blend=2.0)[0].write(tmp_path / "facets.h5")
    facets = Facets.read(tmp_path / "facets.h5")
    shares = np.array([facets.share(facet, GRID.box) for facet in range(3)])
    np.testing.assert_allclose(shares.sum(0), 1, atol=1e-5)
    assert ((shares > 0.3) & (shares < 0.7)).any()


def from_regions(text, path, grid=GRID):
    path.write_text(text)
    return plan_facets(grid, [], FacetOptions(regions=str(path)))


def polygon(*xy):
    return f"polygon({','.join(map(str, np.degrees(sky_position(np.array(xy, float), GRID)).ravel()))})"


@pytest.mark.parametrize("centre", CENTRES)
def test_written_regions_give_the_same_facets(centre, tmp_path):
    grid = ImageGrid(96, 81, 1e-3, centre)
    sites = np.random.default_rng(2).uniform(0, 90, (7, 2))
    facets, text = tessellate([directions_at(sites, grid)], grid, max_size=0.03)
    again, _ = from_regions(text, tmp_path / "facets.reg", grid)
    np.testing.assert_array_equal(labels_of(again), labels_of(facets))
    np.testing.assert_allclose(xy_of(again.directions, grid), xy_of(facets.directions, grid), atol=1e-6)
    assert again.names == facets.names
    assert not log.record.warnings


def test_overlaps_gaps_and_holes(tmp_path):
    large = polygon((-9, -9), (60.5, -9), (60.5, 99), (-9, 99))
    island = polygon((10.5, 10.5), (20.5, 10.5), (20.5, 20.5), (10.5, 20.5))
    strip = polygon((80.5, -9), (99, -9), (99, 99), (80.5, 99))
    facets, text = from_regions(f"fk5\n{large} # text=large\n{island}\n{strip}", tmp_path / "a.reg")
    expected = np.zeros(GRID.shape, int)
    expected[11:21, 11:21] = 1
    y, x = np.mgrid[:81, 61:81]
    expected[:, 61:81] = np.argmin([np.hypot(x - cx, y - cy) for cx, cy in [(25.75, 45), (15.5, 15.5), (89.75, 45)]], 0)
    expected[:, 81:] = 2
    np.testing.assert_array_equal(labels_of(facets), expected)
    assert [("overlap on" in warning, " miss " in warning) for warning in log.record.warnings] == [(1, 0), (0, 1)]
    again, _ = from_regions(text, tmp_path / "b.reg")
    np.testing.assert_allclose(again.directions[labels_of(again)], facets.directions[expected], atol=1e-10)


@given(st.lists(st.lists(st.tuples(coordinate, coordinate), min_size=3, max_size=6), min_size=1, max_size=5))
def test_any_polygons_give_a_tiling_or_a_refusal(tmp_path_factory, polygons):
    path = tmp_path_factory.getbasetemp() / "any.reg"
    try:
        facets, _ = from_regions("\n".join(["fk5", *(polygon(*corners) for corners in polygons)]), path)
    except InputError as error:
        assert "no area" in str(error) or "reaches the image" in str(error)
    else:
        assert labels_of(facets).min() == 0


@pytest.mark.parametrize(
    ("name", "count", "cell", "label"),
    [("lsmtool_138_facets", 138, 0.2, "Patch_10"), ("rapthor_15_facets", 15, 0.03, "Patch 10 with spaces"),
     ("dp3_foursources", 4, 0.02, "source3")],
)  # fmt: skip
def test_real_region_files(shared, name, count, cell, label):
    path = shared / "data" / "regions" / f"{name}.reg"
    shapes = read_regions(path)
    points = {
        shape.label or shapes[k - 1].label: shape.radec[0] for k, shape in enumerate(shapes) if shape.kind == "point"
    }
    points.pop("Patch_1_dup", None)
    grid = ImageGrid(400, 400, math.radians(cell), mean_direction(np.array(list(points.values()))))
    facets, _ = plan_facets(grid, [], FacetOptions(regions=str(path)))
    labels = labels_of(facets)
    assert len(facets) == count
    assert label in facets.names
    x, y = np.rint(xy_of(np.array(list(points.values())), grid)).astype(int).T
    assert [facets.names[owner] for owner in labels[y, x]] == list(points)


def test_regions_that_cannot_be_facets(shared):
    with pytest.raises(InputError, match=r"no polygon, only \['box'\]"):
        plan_facets(GRID, [], FacetOptions(regions=str(shared / "data/regions/a1775_box.reg")))
    with pytest.raises(InputError, match="none of its polygons reaches the image"):
        plan_facets(GRID, [], FacetOptions(regions=str(shared / "data/regions/rapthor_15_facets.reg")))


@pytest.mark.parametrize("beam_width", [None, 0.1])
def test_sources_off_the_image_get_the_nearest_direction_and_their_own_beam(beam_width):
    rng = np.random.default_rng(3)
    sites, xy = rng.uniform(-100, 200, (12, 2)), rng.integers(-150, 250, (300, 2))
    directions, radec = directions_at(sites), sky_position(xy, GRID)
    facets = with_outliers(tessellate([directions])[0], radec, [directions], beam_width)
    owners = assign_facets(Components(radec, "J2000", "I", np.ones), facets)
    nearest = np.linalg.norm(xy[:, None] - sites, axis=-1).argmin(1)
    np.testing.assert_array_equal(facets.directions[owners], directions.radec[nearest])
    off = facets.at(*xy.T) < 0
    assert 0 < off.sum() < len(xy)
    assert np.abs(xy_of(facets.centres[owners], GRID) - xy)[off].max() < (0.2 if beam_width else 35)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_wsclean_covers_the_image_with_our_regions(tmp_path):
    make_ms(tmp_path / "a.ms", visibilities=lambda rows, freqs: 1.0)
    grid = ImageGrid(128, 128, math.radians(10 / 3600), CENTRE)
    (tmp_path / "facets.reg").write_text(tessellate([directions_at([(30, 20), (100, 50), (60, 110)], grid)], grid)[1])
    for name, more in ("whole", ""), ("facets", "-facet-regions facets.reg"):
        command = f"wsclean -j 1 -size 128 128 -scale 10asec -use-wgridder -name {name} {more} a.ms"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    whole, faceted = (fits.getdata(tmp_path / f"{name}-dirty.fits") for name in ("whole", "facets"))
    assert faceted.all()
    assert np.linalg.norm(faceted - whole) < 0.1 * np.linalg.norm(whole)

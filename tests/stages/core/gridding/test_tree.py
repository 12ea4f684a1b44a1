"""Through the branches of a tree, images, PSFs, weight sums and predictions keep the promise."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.gridding.arrays import degrid_image, grid_chunk
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager, as_it_is
from facetflow.stages.core.gridding.kernels.routes import PSF
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiling import facet_outlines
from facetflow.stages.core.gridding.plan.tree import count_branches, plan_tree, shard_of
from support import gridding as sums
from support.gridding import random_chunk, random_facets, random_factor, relative_error, stacked, with_gains

FACETS, DIRECTIONS = 20, 2
# The entries of the gains that a direction's facets share, and of each facet's own beam; and what was measured.
CASES = [
    ([], [], "IQUV"),
    ([1], [], "IQUV"),
    ([], [4], "IQUV"),
    (["tec", 1], [4], "IQUV"),
    ([2], [4], "IQUV"),
    ([2], [4], "IQ"),
    ([2], [2], "IQUV"),
    ([2], [1], "I"),
    ([4], [1], "IQUV"),
    ([4], [4], "IQ"),
    (["rotationmeasure"], [2], "IQUV"),
]


def field(case, dumps=70):
    gains, beams, measured = CASES[case]
    rng = np.random.default_rng(case)
    chunk = random_chunk(rng, np.linspace(1.4e8, 1.5e8, 11), 2500, dumps=dumps, interval=8.0)
    facets, labels = random_facets(rng, 150, 128, 3e-4, FACETS)
    factors = []
    for kind in gains:
        factor = random_factor(
            rng, chunk, DIRECTIONS, *((1, kind) if isinstance(kind, str) else (kind,)), unsolved=0.05
        )
        factors.append(replace(factor, direction_index=np.arange(FACETS) % DIRECTIONS))
    factors += [random_factor(rng, chunk, FACETS, kind, unsolved=0.03) for kind in beams]
    values = {stokes: values * (stokes in measured) for stokes, values in chunk.values.items()}
    return rng, replace(with_gains(chunk, *factors), measured=measured, values=values), facets, labels


def only_measured(chunk, values):
    return values * np.array([stokes in chunk.measured for stokes in "IQUV"])[:, None, None]


@pytest.mark.parametrize("case", range(len(CASES)))
def test_both_directions_keep_the_promise_and_are_adjoint(trees, case):
    rng, chunk, facets, labels = field(case)
    accuracy, stokes = [1e-4, 1e-5, 1e-3][case % 3], chunk.measured[case % len(chunk.measured)]
    engine, grid = Engine(accuracy, 1 + case % 2), facets.grid
    x, y = np.append([0, 149], rng.integers(150, size=24)), np.append([0, 127], rng.integers(128, size=24))

    dirty = grid_chunk(chunk, facets, stokes, engine)
    sky = np.zeros((1, *grid.shape))
    sky[0, y[:8], x[:8]] = rng.normal(size=8)
    predicted = stacked(chunk, degrid_image(chunk, facets, stokes, sky, engine))

    assert trees
    assert relative_error(dirty[0, y, x], sums.exact_image(chunk, grid, labels, stokes, x, y)) <= accuracy
    exact = only_measured(chunk, sums.exact_visibilities(chunk, grid, labels, stokes, sky))
    assert relative_error(predicted, exact) <= accuracy
    data = stacked(chunk, chunk.values) * chunk.weight
    mismatch = np.vdot(predicted, data.astype(complex)).real - np.vdot(sky, dirty)
    assert abs(mismatch) <= 3e-5 * np.linalg.norm(sky) * dirty.std()


@pytest.mark.parametrize("case", range(len(CASES)))
def test_psfs_and_weight_sums(variant, trees, case):
    rng, chunk, facets, labels = field(case, dumps=40)
    grid, workload = facets.grid, Workload.measure([chunk], 1e-4, facets.grid)
    tiles = [outline.tile(facet, grid) for facet, outline in facet_outlines(facets).items()]
    groups, found = plan_tree(tiles, workload, rotated=False), {}
    imager = Imager(Engine(1e-4), workload, [PSF], 2.0, lambda tile, _, *both: found.update({tile: both}), set(tiles))

    psfs = {tile: image for tile, _, image in imager.images(lambda: [chunk], groups, as_it_is)}

    assert count_branches(groups) == (DIRECTIONS if CASES[case][0] else 1)
    for tile in tiles[::7]:
        power = np.sum(np.abs(only_measured(chunk, sums.mueller(chunk, tile.facet, "I"))) ** 2, axis=0)
        weight = 2 * chunk.weight.astype(float)
        assert relative_error(found[tile], np.sum([weight * (power > 0), weight * power], axis=1)) <= 1e-6
        box = tile.box
        y, x = rng.choice(np.argwhere(labels == tile.facet), 8).T
        x[0], y[0] = (box.x0 + box.x1) // 2, (box.y0 + box.y1) // 2
        source = weight * power * sums.pixel_fringe(chunk, grid, x[0], y[0])
        exact = [np.vdot(sums.pixel_fringe(chunk, grid, *pixel), source).real for pixel in zip(x, y)]
        assert relative_error(psfs[tile][y - box.y0, x - box.x0], exact) <= 1e-4


@pytest.mark.parametrize(("interval", "wanted"), [(2.0, True), (2000.0, False)])
def test_a_tree_is_chosen_only_if_the_rows_can_be_reduced(interval, wanted):
    rng = np.random.default_rng(1)
    chunk = random_chunk(rng, np.linspace(1.4e8, 1.5e8, 32), 2500, dumps=100, interval=interval)
    facets, _ = random_facets(rng, 200, 200, 3e-4, 100)
    tiles = [outline.tile(facet, facets.grid) for facet, outline in facet_outlines(facets).items()]

    groups = plan_tree(tiles, Workload.measure([chunk] * 300, 1e-4, facets.grid))

    assert (groups is not None) == wanted
    if wanted:
        shared_out = [tile for shard in range(3) for group in shard_of(groups, shard, 3) for tile in group.members]
        assert sorted(tile.facet for tile in shared_out) == [tile.facet for tile in tiles]

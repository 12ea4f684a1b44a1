"""The promise: relative L2 error within the accuracy, and adjointness, on every CPU variant."""

from dataclasses import replace

import ducc0
import numpy as np
import pytest

from facetflow.ext import variants
from facetflow.stages.core.gridding.arrays import degrid_image, grid_chunk
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager, as_it_is
from facetflow.stages.core.gridding.kernels.routes import PSF
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Tile, grouped
from facetflow.stages.core.gridding.plan.tiling import facet_outlines, plan_tiles
from facetflow.stages.core.gridding.self_check import check_gridding
from facetflow.stages.core.runtime import log
from support import gridding as sums
from support.gridding import C, random_chunk, random_facets, random_factor, relative_error, stacked, with_gains

ACCURACIES = [1e-2, 1e-3, 1e-4, 1e-5]
GAINS = [[], [1], [2], [4], ["tec", 1], [2, 4, "clock"], ["rotationmeasure", 2], [4, 2, 4, "tec3rd"]]


def random_case(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([1, 2, 5, 19, 40, 150])
    steps = [np.ones(count), rng.uniform(0.3, 1.7, count), 1 + 1e-5 * rng.normal(size=count)][seed % 3]
    frequencies = 1.4e8 * (1 + rng.choice([0.02, 0.1, 0.6]) * np.cumsum(steps) / count)
    field = rng.choice([0.003, 0.05, 0.3, 0.9])
    width, height = rng.integers(30, 200, 2)
    cell = field / max(width, height)
    longest = rng.choice([0.1, 0.5, 1.5]) / cell * C / frequencies[-1]  # the largest wraps round the grid
    dumps = int(np.clip(900 // count, 12, 90))
    chunk = random_chunk(rng, frequencies, longest, dumps=dumps, feeds=rng.choice(["linear", "circular"]))
    chunk = replace(chunk, uvw=chunk.uvw * [1, 1, rng.choice([0, 0.1, 1])])
    facets, labels = random_facets(rng, width, height, cell, rng.choice([1, 3, 11]))
    factors = [
        random_factor(rng, chunk, len(facets), *((1, kind) if isinstance(kind, str) else (kind,)), unsolved=0.03)
        for kind in GAINS[seed % len(GAINS)]
    ]
    return rng, with_gains(chunk, *factors), facets, labels, "IQUV"[seed // 2 % 4]


def edge_pixels(rng, labels, count):
    """The image's corners, then pixels on facets' edges, where errors are largest."""
    height, width = labels.shape
    edge = np.pad(np.diff(labels, axis=1) != 0, [(0, 0), (0, 1)], constant_values=True)
    y, x = rng.choice(np.argwhere(edge), count).T
    return np.append([0, width - 1, 0, width - 1], x), np.append([0, 0, height - 1, height - 1], y)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("accuracy", ACCURACIES)
@pytest.mark.parametrize("case", range(4))
def test_both_directions_keep_the_promise_and_are_adjoint(variant, case, accuracy, threads):
    rng, chunk, facets, labels, stokes = random_case(9 * case + 2 * ACCURACIES.index(accuracy) + threads)
    engine, grid = Engine(accuracy, threads), facets.grid

    dirty = grid_chunk(chunk, facets, stokes, engine)
    x, y = edge_pixels(rng, labels, 60)
    assert relative_error(dirty[0, y, x], sums.exact_image(chunk, grid, labels, stokes, x, y)) <= accuracy

    source = np.zeros((1, *grid.shape))
    pick = rng.integers(8)
    source[0, y[pick], x[pick]] = 1
    found = stacked(chunk, degrid_image(chunk, facets, stokes, source, engine))
    assert relative_error(found, sums.exact_visibilities(chunk, grid, labels, stokes, source)) <= accuracy

    sky = rng.normal(size=source.shape)
    predicted = stacked(chunk, degrid_image(chunk, facets, stokes, sky, engine))
    data = stacked(chunk, chunk.values) * chunk.weight
    mismatch = np.vdot(predicted, data.astype(complex)).real - np.vdot(sky, dirty)
    rounding = 3e-6 if accuracy <= 1e-4 else 3e-5  # less padding amplifies it
    assert abs(mismatch) <= rounding * np.linalg.norm(dirty)  # either product is a random sum of about this size


@pytest.mark.parametrize("channels", [3, 21, 64])
@pytest.mark.parametrize("steady", [True, False])
def test_a_psf_is_the_image_of_a_source_at_the_centre_of_its_tile(variant, channels, steady):
    rng = np.random.default_rng(channels)
    chunk = random_chunk(rng, np.linspace(1.4e8, 1.6e8, channels), 2000, dumps=60)
    facets, labels = random_facets(rng, 90, 70, 4e-4, 1)
    factor = random_factor(rng, chunk, 1, 2, unsolved=0.03)
    chunk = with_gains(chunk, replace(factor, time_edges=factor.time_edges - 1e6 * steady))
    grid, workload = facets.grid, Workload.measure([chunk], 1e-4, facets.grid)
    tile = Tile.around(0, grid, np.array([0, 89, 0, 89]), np.array([0, 0, 69, 69]))
    ((_, _, psf),) = Imager(Engine(1e-4), workload, [PSF]).images(lambda: [chunk], grouped([tile]), as_it_is)

    source = np.zeros((1, *grid.shape))
    source[0, 35, 45] = 1
    seen = replace(chunk, values=dict(zip("IQUV", sums.exact_visibilities(chunk, grid, labels, "I", source))))
    x, y = rng.integers(0, 70, (2, 40))
    assert relative_error(psf[y, x], sums.exact_image(seen, grid, labels, "I", x, y)) <= 1e-4


def plain_case(seed=1, **changes):
    rng = np.random.default_rng(seed)
    chunk = random_chunk(rng, np.linspace(1.4e8, 1.6e8, 24), 2000, **changes)
    return rng, chunk, *random_facets(rng, 150, 128, 4e-4, 3)


def gridding_error(rng, chunk, facets, labels, engine):
    y, x = rng.choice(np.argwhere(labels >= 0), 60).T
    exact = sums.exact_image(chunk, facets.grid, labels, "I", x, y)
    return relative_error(grid_chunk(chunk, facets, "I", engine)[0, y, x], exact)


def test_the_whole_image_agrees_with_ducc():
    _, chunk, facets, _ = plain_case()
    cell = facets.grid.cell
    theirs = ducc0.wgridder.vis2dirty(
        uvw=chunk.uvw * [1, -1, 1], freq=chunk.frequencies, vis=(chunk.values["I"] * chunk.weight).astype("c16"),
        npix_x=150, npix_y=128, pixsize_x=cell, pixsize_y=cell, epsilon=1e-9, do_wgridding=True, divide_by_n=False,
    )  # fmt: skip
    assert relative_error(grid_chunk(chunk, facets, "I", Engine(1e-5))[0], theirs.T) <= 1e-5


@pytest.mark.parametrize("damage", ["jitter", "jump", "same_time", "one_row", "no_interval"])
def test_tracks_that_are_not_smooth(damage):
    rng, chunk, facets, labels = plain_case()
    chunk = {
        "jitter": replace(chunk, uvw=chunk.uvw + 0.01 * rng.normal(size=chunk.uvw.shape)),
        "jump": replace(chunk, uvw=chunk.uvw + 30.0 * (rng.random((len(chunk.uvw), 1)) < 0.03)),
        "same_time": replace(chunk, time=chunk.time // 60 * 60),
        "one_row": chunk.rows(slice(100, 101)),
        "no_interval": replace(chunk, interval=0 * chunk.interval),
    }[damage]
    assert gridding_error(rng, chunk, facets, labels, Engine(1e-4)) <= 1e-4


def test_a_long_curved_track_of_a_short_baseline():
    rng, chunk, facets, labels = plain_case(antennas=3, dumps=900, interval=40.0)
    assert gridding_error(rng, replace(chunk, uvw=chunk.uvw / 30), facets, labels, Engine(1e-4)) <= 1e-4


def test_an_image_that_reaches_beyond_the_horizon():
    rng = np.random.default_rng(3)
    chunk = random_chunk(rng, np.linspace(4e7, 4.1e7, 4), 60)
    facets, labels = random_facets(rng, 96, 96, 2.2 / 96, 2)
    assert gridding_error(rng, chunk, facets, labels, Engine(1e-4)) <= 1e-4
    assert not grid_chunk(chunk, facets, "I", Engine(1e-4))[0][labels < 0].any()


def test_threads_and_memory_change_nothing_but_rounding():
    _, chunk, facets, _ = plain_case(dumps=60)
    chunk = replace(chunk.channels(np.arange(300) % 24), frequencies=np.linspace(1.4e8, 1.6e8, 300))
    chunk = replace(chunk, weight=chunk.weight.copy(), values={"I": chunk.values["I"].copy()})
    roomy = grid_chunk(chunk, facets, "I", Engine(1e-4))
    assert np.array_equal(grid_chunk(chunk, facets, "I", Engine(1e-4, threads=2)), roomy)
    assert relative_error(grid_chunk(chunk, facets, "I", Engine(1e-4, memory=1e3)), roomy) <= 5e-6
    predicted = [degrid_image(chunk, facets, "I", roomy, Engine(1e-4, 2, memory))["I"] for memory in (1e9, 1e3)]
    assert relative_error(*predicted) <= 5e-6


def test_blending_changes_nothing_where_the_gains_are_the_same():
    rng, chunk, facets, labels = plain_case()
    assert gridding_error(rng, chunk, replace(facets, blend=2.0), labels, Engine(1e-4)) <= 1e-4


def test_a_variant_that_the_cpu_lacks_is_refused(monkeypatch):
    monkeypatch.setenv(variants.VARIABLE, "sparc")
    with pytest.raises(ValueError, match="only baseline"):
        variants.kernels()


@pytest.mark.skipif("avx2" not in variants.available(), reason="needs a CPU with AVX2")
def test_asking_for_avx512_gives_avx2(monkeypatch):
    monkeypatch.setenv(variants.VARIABLE, "avx512")
    assert variants.chosen_name() == "avx2"


def test_the_self_check_passes_an_image_that_cancels_to_nothing():
    rng, chunk, facets, _ = plain_case()
    chunk = with_gains(chunk, random_factor(rng, chunk, 3, 1, "rotationmeasure"))
    facets = replace(facets, runs=facets.runs[facets.runs[:, 3] == 0])
    unpolarised = sums.mueller(chunk, 0, "I").astype("c8")
    chunk = replace(chunk, values=dict(zip("IQUV", unpolarised)))
    workload, outlines = Workload.measure([chunk], 1e-4, facets.grid), facet_outlines(facets)
    groups = grouped(plan_tiles(outlines, facets.grid, workload))

    check_gridding(Imager(Engine(1e-4), workload, "Q"), [chunk], groups, outlines, facets.grid)

    assert log.record.facts["self_check_gridding"] <= 1e-4

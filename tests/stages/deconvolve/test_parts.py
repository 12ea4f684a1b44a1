"""The numerical pieces, each against a direct sum or another program."""

import importlib
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize, signal
from scipy.sparse.csgraph import connected_components

from facetflow.ext import islands_variant as loops
from facetflow.ext import variants
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.deconvolve.islands.schedule import run_in_order
from facetflow.stages.deconvolve.solvers.convolution import Convolver, LazyConvolver
from facetflow.stages.deconvolve.solvers.genetic import _INDICES, Habitat, evolve
from facetflow.stages.deconvolve.solvers.sharpening import RADIUS, cut, sharpen, taps

seeds = st.integers(0, 10**6)
BUILDS = [importlib.import_module(f"facetflow.ext.islands_{name}") for name in variants.available()[:2]]


class Array:
    """One band of random samples, to 0.25 cycles a pixel."""

    def __init__(self, seed, build=loops):
        self.build, rng = build, np.random.default_rng(seed)
        self.u, self.v = 0.25 * rng.random(300) ** 1.5 * np.array([np.cos(turn := 7 * rng.random(300)), np.sin(turn)])
        psf = self.image([[0, 0, 0, 0, 0, 0, 0, 1]], Box(0, 1, 0, 1).grown(120 + 2 * RADIUS))
        self.pyramid = build.PsfPyramid(sharpen(psf, np.convolve(taps(), taps())))

    def visibilities(self, rows):
        x, y, xx, xy, yy, _, _, flux = np.array(rows, float).T[..., None]
        u, v = self.u, self.v
        return flux * np.exp(-2j * np.pi * (u * x + v * y) - 2 * np.pi**2 * (xx * u * u + 2 * xy * u * v + yy * v * v))

    def image(self, rows, box):
        across, up = (
            np.exp(2j * np.pi * np.outer(*pair))
            for pair in ((self.u, range(box.x0, box.x1)), (self.v, range(box.y0, box.y1)))
        )
        pixels = ((up.T * self.visibilities(rows).sum(0)) @ across).real / len(self.u)
        return cut(pixels[None], Box(0, box.shape[1], 0, box.shape[0]))

    def island(self, sky, rows, side=64, movable=True):
        box = Box(0, side, 0, side)
        rules = self.build.Rules(
            share=[1], usual=[1], polynomials=[], spreads=[], variances=[0], responses=[1], noise_factors=[1],
            polarised=False, movable=movable, resolves=True, beam_variance=4, ladder=0.02, seed_sigmas=5, mask_sigmas=3,
            keep_sigmas=0, least_noise=1e-5, most_steps=30, most_free=10,
        )  # fmt: skip
        residual = sharpen(self.image(sky, box.grown(RADIUS)), taps())
        views, states = np.zeros(box.shape, np.uint8), np.full(box.shape, loops.PIXEL_STATES["own"], np.uint8)
        convolve, table = LazyConvolver(self.pyramid.sharpened, box), np.array(rows, float).reshape(-1, 8)
        return self.build.Island(
            rules, self.pyramid, residual, np.ones((1, 1)), views, states, table, 9, convolve, 1e-5, 0, 1
        )


@given(seeds)
def test_convolution_between_any_two_boxes(seed):
    rng = np.random.default_rng(seed)
    half, (x, y, width, height) = rng.integers(0, 12), rng.integers(1, 15, 4)
    psf, images = rng.normal(size=(2, 2 * half + 1, 2 * half + 1)), rng.normal(size=(2, height, width))
    source = Box(x, x + width, y, y + height)
    margins = rng.integers(0, 15, 4)
    target = Box(x - margins[0], x + 1 + margins[1], y - margins[2], y + 1 + margins[3])

    found = Convolver(psf, source, target)(images)

    whole = np.pad([signal.convolve2d(*pair) for pair in zip(images, psf)], [(0, 0), (20, 20), (20, 20)])
    np.testing.assert_allclose(found, whole[:, *target.within(source.grown(half + 20))], atol=1e-4)


@given(seeds, st.sampled_from(BUILDS))
def test_smoothing_and_thinning_an_image(seed, build):
    rng = np.random.default_rng(seed)
    (height, width), step, sigma = rng.integers(1, 40, 2), rng.integers(1, 4), rng.uniform(0.5, 4)
    image = cut(rng.normal(size=(2, height, width)), Box(0, width, 0, height))
    expected = ndimage.gaussian_filter(image, (0, sigma, sigma), mode="constant", truncate=6)[:, ::step, ::step]
    found = build.planes(*expected.shape)

    build.blur_images(image, found, sigma**2, step, 0, 0)

    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("build", BUILDS, ids=lambda build: build.__name__)
@pytest.mark.parametrize("shape", [(0, 0, 0), (0.3, 0.1, 0.2), (9, -4, 3), (20, 0, 20), (70, 10, 50)], ids=str)
def test_the_overlap_of_two_components_is_that_of_their_visibilities(build, shape):
    array, one, other = Array(1, build), [3.3, -7.6, *shape, 0, 0, 1], [0, 0, *shape, 0, 0, 1]

    found = array.pyramid.overlaps(np.array([[3.3, -7.6, *(2 * np.array(shape))]], float))

    first, second = array.visibilities([one, other])
    assert found[0, 0] == pytest.approx(np.mean(first * second.conj()).real, abs=1e-3 * np.mean(np.abs(first) ** 2))


@pytest.mark.parametrize("build", BUILDS, ids=lambda build: build.__name__)
@pytest.mark.parametrize("shape", [(0, 0, 0), (2, 1, 1), (30, -5, 20)], ids=["point", "directly", "by FFT"])
def test_adding_a_component_subtracts_its_image(build, shape):
    array, row = Array(2, build), [30.4, 33.7, *shape, 1, 0, 2]
    island = array.island([row], [])
    before = np.abs(island.sharpened).max()

    island.replace(np.array([row], float))

    assert np.abs(island.sharpened).max() < 5e-3 * before


@pytest.mark.parametrize("seed", range(4))
def test_fluxes_at_fixed_places_are_non_negative_least_squares(seed):
    array, rng = Array(seed), np.random.default_rng(seed)
    sky = [[*rng.uniform(24, 40, 2), 0, 0, 0, 0, 0, flux] for flux in (1, 2, -1, 1)]
    rows = np.array([[x, y, 1, 0, 1, 0, 0, 1e-9] for x in (26, 32, 38) for y in (26, 32, 38)], float)
    island = array.island(sky, rows, movable=False)

    loops.solve(island, 0)

    columns, data = array.visibilities(rows) / 1e-9, array.visibilities(sky).sum(0)
    expected = optimize.nnls(np.hstack([columns.real, columns.imag]).T, np.append(data.real, data.imag))[0]
    np.testing.assert_allclose(island.components()[:, -1], expected[expected > 0], atol=0.01)


@pytest.mark.parametrize("build", BUILDS, ids=lambda build: build.__name__)
def test_a_gaussian_is_found_from_nothing(build):
    row = [30.4, 33.7, 3, -1, 1.5, 1, 0, 2]
    island = Array(3, build).island([row], [])

    build.solve(island, 1)

    np.testing.assert_allclose(island.components(), [row], atol=0.01)


def test_arrays_of_the_wrong_shape_are_refused():
    array = Array(0)
    with pytest.raises(ValueError, match="planes"):
        loops.PsfPyramid(np.zeros((1, 9, 9), np.float32))
    with pytest.raises(ValueError, match="outside"):
        array.island([[9, 9, 0, 0, 0, 0, 0, 1]], [[64, 9, 0, 0, 0, 0, 0, 1]])
    with pytest.raises(ValueError, match="do not fit"):
        array.island([[9, 9, 0, 0, 0, 0, 0, 1]], [], side=200)


@given(seeds)
def test_discs_that_share_a_cell_are_one_island(seed):
    rng = np.random.default_rng(seed)
    (x, y), radius = rng.uniform(0, 40, (2, 30)), rng.uniform(1, 4, 30)

    labels = loops.label_discs(np.zeros((40, 40), np.int32), x, y, radius)

    rows, columns = np.indices((40, 40)).reshape(2, -1)
    covered = np.hypot(columns - x[:, None], rows - y[:, None]) <= radius[:, None]
    expected = connected_components(covered @ covered.T)[1]
    np.testing.assert_array_equal(labels == labels[:, None], expected == expected[:, None])


@given(seeds)
def test_windows_wait_for_those_that_overlap_or_disturb_them(seed):
    rng = np.random.default_rng(seed)
    corners, sides = rng.integers(0, 200, (40, 2)), rng.integers(1, 30, (40, 2))
    boxes = np.stack([corners, corners + sides], -1).reshape(-1, 4)
    peaks, envelope = np.sort(10 ** rng.uniform(0, 3, 40))[::-1].copy(), 1 / (1.0 + np.arange(100)) ** 1.5

    pairs = loops.disturbances(boxes, peaks, envelope, 0.1)

    apart = boxes[:, None, ::2] - boxes[None, :, 1::2]
    gaps = np.maximum(apart, apart.swapaxes(0, 1)).max(-1) + 1
    disturbs = (gaps <= 0) | (peaks[:, None] * np.append(envelope, 0)[gaps.clip(0, 100)] > 0.1 * peaks)
    assert sorted(pairs.tolist()) == np.argwhere(np.triu(disturbs, 1)).tolist()


@given(seeds, st.integers(1, 5))
def test_a_task_runs_after_those_that_it_depends_on(seed, threads):
    rng, done, lock = np.random.default_rng(seed), [], threading.Lock()
    followers = [np.flatnonzero(row).tolist() for row in np.triu(rng.random((30, 30)) < 0.1, 1)]

    def work(task):
        with lock:
            done.append(task)

    run_in_order(work, followers, rng.random(30).tolist(), threads)

    assert sorted(done) == list(range(30))
    assert all(done.index(task) < done.index(later) for task in range(30) for later in followers[task])


def test_a_task_that_fails_ends_the_others():
    with pytest.raises(ZeroDivisionError):
        run_in_order(lambda task: 1 / (task - 1), [[1], [2], []], [1, 1, 1], 3)


def test_evolution_mends_a_wrong_start():
    """Two coupled points, whose fluxes start 5% off and whose indices start 0.3 off."""
    truth, start = np.array([[1, -0.8], [0.5, 0.4]]), np.array([[1.05, -0.5], [0.475, 0.1]])
    laws = np.array([0.8, 1, 1.2])[:, None] ** _INDICES
    coupling = np.tile([[1, 0.3], [0.3, 1]], (3, 1, 1))
    apparent = [Habitat.apparent(SimpleNamespace(laws=laws), genes) for genes in (truth, start)]
    residual = (apparent[0] - apparent[1]) @ coupling[0]
    habitat = Habitat(
        start, apparent[1], laws, coupling, residual, np.full(3, 1 / 3), np.zeros((2, 2), bool), True, (0,)
    )

    found = evolve(habitat, 50, 50)

    np.testing.assert_allclose(found[:, 0], truth[:, 0], rtol=0.005)
    np.testing.assert_allclose(found[:, 1], truth[:, 1], atol=0.034)
    np.testing.assert_array_equal(evolve(habitat, 50, 50), found)

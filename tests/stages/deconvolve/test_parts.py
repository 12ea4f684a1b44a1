"""The numerical pieces, each against another program."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal
from scipy.sparse.csgraph import connected_components

from facetflow.ext.minor import Dictionary, label_pixels
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.images import Psf
from facetflow.stages.deconvolve.algorithms import hogbom
from facetflow.stages.deconvolve.algorithms.islands import find_windows
from facetflow.stages.deconvolve.field import Field, Levels
from facetflow.stages.deconvolve.optics import Optics
from facetflow.stages.deconvolve.solvers.convolution import Convolver
from facetflow.stages.deconvolve.solvers.genetic import _INDICES, Habitat, evolve
from support.run_products import GRID, gaussian, response_of, signatures_of, two_facets

seeds = st.integers(0, 10**6)


def field_of(pixels, stamp, coupling=1.0):
    """With every block loaded and every pixel in the mask."""
    grid = type(GRID)(pixels.shape[2], pixels.shape[1], GRID.cell, GRID.centre)
    stamps = np.array([stamp, stamp], np.float32)
    psfs = [Psf(0, 0, 0, stamps), Psf(1, 50, 50, stamps)]
    optics = Optics(two_facets(grid), psfs, response_of([1, 1]), signatures_of(coupling))
    zeros = np.zeros((-(-grid.height // 16), -(-grid.width // 16)), np.float32)
    field = Field("I", optics, Levels(zeros - 1, zeros, zeros, zeros), True, 2)
    field.load(pixels[:, None], 0, zeros == 0, None)
    return field


@given(seeds)
def test_convolution_between_any_two_boxes(seed):
    rng = np.random.default_rng(seed)
    reach, (x, y, width, height) = rng.integers(0, 12), rng.integers(1, 15, 4)
    stamp, images = rng.normal(size=(2, 2 * reach + 1, 2 * reach + 1)), rng.normal(size=(2, height, width))
    source = Box(x, x + width, y, y + height)
    margins = rng.integers(0, 15, 4)
    target = Box(x - margins[0], x + 1 + margins[1], y - margins[2], y + 1 + margins[3])

    found = Convolver(stamp, source, target)(images)

    whole = np.pad([signal.convolve2d(*pair) for pair in zip(images, stamp)], [(0, 0), (20, 20), (20, 20)])
    np.testing.assert_allclose(found, whole[:, *target.within(source.grown(reach + 20))], atol=1e-4)


@pytest.mark.parametrize("count", [5, 2000], ids=["point by point", "by FFT"])
@pytest.mark.parametrize("coupling", [1.0, 0.4])
def test_adding_flux_subtracts_its_response(count, coupling):
    rng = np.random.default_rng(0)
    stamp = gaussian((41, 41), 9, 4, 30) + 0.01 * rng.normal(size=(41, 41))
    field = field_of(np.zeros((2, 70, 90), np.float32), stamp, coupling)
    y, x = np.divmod(rng.choice(70 * 90, count, replace=False), 90)

    field.add(0, x, y, rng.normal(size=(2, count)))

    left = np.arange(90) < 30
    expected = -sum(
        np.where(side, 1, coupling) * [signal.convolve2d(band[:70, :90] * side, stamp, "same") for band in field.model]
        for side in (left, ~left)
    )
    np.testing.assert_allclose(field.residual[:, :70, :90], expected, atol=1e-4)


def test_what_no_sum_of_stamps_can_make_is_given_up():
    """A lone pixel is narrower than the PSF: components of both signs would pile up round it."""
    pixels = np.zeros((2, 70, 90), np.float32)
    pixels[:, 40, 56] = 1
    field = field_of(pixels, gaussian((61, 61), 6, 6, 0))
    field.make_mask(np.zeros_like(field.active), np.array([56]), np.array([40]), 7)

    hogbom.minor_cycle(field, DeconvolveOptions(), 1)

    assert not field.cut_short
    assert np.abs(field.model).max() < 15


@given(seeds, st.booleans())
def test_the_local_fit_is_least_squares_with_or_without_a_sign(seed, any_sign):
    """There are more spectra than bands, so the normal matrix is singular."""
    rng = np.random.default_rng(seed)
    pixels, spectra, share = np.zeros((2, 16, 16), np.float32), rng.uniform(0.1, 2, (5, 2)), np.array([1 / 3, 2 / 3])
    pixels[:, 8, 8] = data = np.array([rng.normal(), 3 + rng.random()])
    stamp = np.pad([[1.0]], 3)
    field = field_of(pixels, stamp)
    field.make_mask(field.active > 0, *np.zeros((2, 0), int), 1)
    one, gram = np.ones((2, 1, 1), np.float32), (spectra * share) @ spectra.T
    functions = Dictionary([one[0, 0]], [one], lambda scale: field.optics.stamp(0), spectra, share, gram, any_sign)

    field.blocks.pursue(functions, field.optics.coupling(0), np.ones((16, 16), np.uint8), 0, 0, 0, 1, 1)

    roots = np.sqrt(share)
    expected = data if any_sign else optimize.nnls((spectra * roots).T, data * roots)[0] @ spectra
    np.testing.assert_allclose(field.model[:, 8, 8], expected, atol=3e-3)


@given(seeds, st.integers(1, 4))
def test_pixels_within_the_link_share_an_island(seed, link):
    rng = np.random.default_rng(seed)
    y, x = np.array(np.nonzero(rng.random((25, 25)) < 0.45 / link**2)).copy()

    labels = label_pixels(x, y, link)

    expected = connected_components(np.maximum(np.abs(x - x[:, None]), np.abs(y - y[:, None])) <= link)[1]
    np.testing.assert_array_equal(labels == labels[:, None], expected == expected[:, None])


def test_five_thousand_chained_islands_merge_into_bounded_groups():
    stamp = gaussian((61, 61), 3, 3, 0) + sum(0.5 * gaussian((61, 61), 3, 3, 0, (30, x)) for x in (24, 36))
    pixels = np.zeros((2, 30, 6000), np.float32)
    pixels[:, 2::6, 2::6] = 1
    y, x = np.array(np.nonzero(signal.convolve2d(pixels[0], np.ones((3, 3)), "same"))).copy()

    windows = find_windows(field_of(pixels, stamp), x, y, merge=True)

    assert len(x) == 9 * 5000 and sum(len(np.unique(window.x // 6)) > 1 for window in windows) > 0.9 * len(windows)
    assert max(len(window.x) for window in windows) <= 2000
    assert len({pixel for window in windows for pixel in zip(window.x, window.y)}) == len(x)


def test_a_long_spiral_is_one_island_cut_into_overlapping_windows():
    turn = np.linspace(0, 60 * np.pi, 400_000)
    inside = np.zeros((700, 700), bool)
    inside[tuple((350 + 1.8 * turn * np.array([np.sin(turn), np.cos(turn)])).astype(int))] = True
    y, x = np.array(np.nonzero(inside)).copy()

    windows = find_windows(field_of(np.zeros((2, 700, 700), np.float32), gaussian((201, 201), 3, 3, 0)), x, y)

    assert not label_pixels(x, y, 1).any()
    covered = np.zeros((4, 700, 700), int)
    for window in windows:
        covered[window.turn, window.y, window.x] += 1
        assert max(np.ptp(window.x), np.ptp(window.y)) <= 100
    assert covered.max() == 1 and np.array_equal(covered.any(0), inside) and covered.sum() > 1.4 * len(x)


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

"""Classic matching pursuit on an island (Tasse et al. 2018, Algorithm 1; Hogbom 1974). See ext/islands/pursuit.pyx."""

import math
from functools import lru_cache

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.deconvolve.islands.table import FLUX
from facetflow.stages.deconvolve.psf_set import FWHM_SIGMAS
from facetflow.stages.deconvolve.solvers.problem import Problem, Setting
from facetflow.stages.deconvolve.solvers.sharpening import cut

_OPEN_DICTIONARIES = 16
_SMALLEST_LAG = 48  # pixels; dictionaries are made for this, and for each double of it
_PROBE_SIGMAS = 3.5


def pursue(problem: Problem) -> tuple[np.ndarray, bool]:
    """The island's components with those that the pursuit adds, and whether `max_iterations` ended it."""
    options = problem.setting.options
    lag = _SMALLEST_LAG * 2 ** max(0, math.ceil(math.log2(max(problem.box.shape) / _SMALLEST_LAG)))
    dictionary = _dictionary(problem.setting, problem.psf, lag, problem.letter)
    found, cut_short = loops.pursue(problem.island, dictionary, options.gain, options.max_iterations)
    table = np.concatenate([problem.island.components(), found])
    kinds, member = np.unique(table[:, :FLUX], axis=0, return_inverse=True)
    flux = np.zeros((len(kinds), table.shape[1] - FLUX))
    np.add.at(flux, member.ravel(), table[:, FLUX:])
    return np.hstack([kinds, flux]), cut_short


@lru_cache(_OPEN_DICTIONARIES)
def _dictionary(setting: Setting, psf: int, lag: int, letter: str) -> loops.Dictionary:
    options, share, facet = setting.options, setting.psfs.share(psf), setting.psfs.psfs[psf].facet
    variances = setting.scales.variances[: setting.scales.in_islands]
    variances = variances[variances <= (lag / 5) ** 2]
    sharpened = setting.pyramids.holding(psf, lag + math.ceil(5 * variances[-1] ** 0.5) + 6).sharpened
    responses = [loops.planes(len(share), 2 * lag + 1, 2 * lag + 1) for _ in variances]
    for response, variance in zip(responses, variances):
        corner = sharpened.shape[-1] // 2 - lag
        loops.blur_images(sharpened, response, variance + 2 * loops.SEED_VARIANCE, 1, corner, corner)
    if options.taper is None or options.algorithm == "hogbom":
        # With each Gaussian as its own taper, the local fit is the least-squares fit to the weighted visibilities.
        probes = [np.tile(_gaussian(variance, lag), (len(share), 1, 1)) for variance in variances]
    else:
        taper = _gaussian((options.taper / FWHM_SIGMAS) ** 2, lag)
        near = [_middle(response, len(taper)) for response in responses]
        probes = [part * taper / np.einsum("byx,yx,b", np.square(near[0]), taper, share) for part in near]
    overlaps = np.array([[(one * _middle(other, one.shape[-1])).sum((1, 2)) for other in responses] for one in probes])
    if letter != "I":
        spectra = np.eye(len(share))[share > 0]
    elif options.algorithm == "hogbom" or setting.spectra.terms == 1:
        polynomials = setting.spectra.polynomials(facet)[0]
        spectra = setting.spectra.usual(facet) * np.vstack([np.ones(len(share)), polynomials])
    else:
        spectra = setting.spectra.power_laws(facet, np.array(options.spectral_indices or [0], float))
    gram = np.einsum("b,kb,lb,stb->sktl", share, spectra, spectra, (overlaps + overlaps.swapaxes(0, 1)) / 2, order="C")
    return loops.Dictionary(
        responses,
        [cut(probe, Box(0, probe.shape[2], 0, probe.shape[1])) for probe in probes],
        np.ascontiguousarray(spectra),
        gram.reshape(len(variances) * len(spectra), -1),
        letter != "I" or options.algorithm == "hogbom" or options.fit == "least_squares",
    )


def _gaussian(variance: float, largest: int) -> np.ndarray:
    """(y, x), with a sum of 1."""
    half = min(math.ceil(_PROBE_SIGMAS * variance**0.5), largest)
    profile = np.exp(-(np.arange(-half, half + 1) ** 2) / (2 * variance + 1e-30))
    return np.outer(profile, profile) / profile.sum() ** 2


def _middle(images: np.ndarray, side: int) -> np.ndarray:
    start = (images.shape[-1] - side) // 2
    return images[:, start : start + side, start : start + side]

"""Hybrid matching pursuit (Tasse et al. 2018, Sect. 4.1): Gaussians of several sizes times power laws."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from facetflow.ext.minor import BLOCK, MASKED, Dictionary
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.algorithms.islands import Window, find_windows
from facetflow.stages.deconvolve.algorithms.pursuit import Pursuit
from facetflow.stages.deconvolve.field import Field
from facetflow.stages.deconvolve.optics import Optics
from facetflow.stages.deconvolve.solvers import convex
from facetflow.stages.deconvolve.solvers.convolution import Convolver
from facetflow.stages.deconvolve.solvers.sweep import sweep

_AUTOMATIC_SCALES = (1, 2, 4, 8, 16)  # in beams
_REACH = 1.25  # of a Gaussian, in FWHMs
_FAINTEST_RESPONSE = 1e-4  # of a Gaussian relative to a point; below it the array has not measured that scale
_NEIGHBOURS, _BRIGHT_SHARE = 3, 0.3  # pixels, round those that hold this share of the most
_REFIT_EVERY = 4  # the factor by which the peak falls


def minor_cycle(field: Field, options: DeconvolveOptions, threads: int) -> None:
    pursuit = Pursuit(field, _dictionaries(field, options), options.gain, options.max_iterations)
    if not options.refit:
        pursuit.run()
        return

    def windows() -> list[Window]:
        return find_windows(field, *field.model_pixels(), link=math.ceil(field.optics.beam))

    def place_points(floor: float) -> None:
        compact = [_with_neighbours(field, window) for window in windows() if convex.is_compact(window)]
        sweep(field, compact, convex.place_points, threads, floor)

    # Taking out all of each bright source as soon as it is found keeps its sidelobes out of the model.
    place_points(field.refresh() / _REFIT_EVERY**2)
    floor = field.refresh()
    while (floor := min(floor, field.refresh()) / _REFIT_EVERY) > field.levels.stop.min():
        pursuit.run(floor)
        place_points(floor / _REFIT_EVERY)
    pursuit.run()
    if not field.diverged:
        _trim_wings(field, threads)
        sweep(field, sweep(field, windows(), convex.refit, threads), convex.refit, threads)


def _with_neighbours(field: Field, window: Window) -> Window:
    """Adds the empty pixels round the brightest, which a source between pixels needs and a peak search would miss."""
    flux, (height, width) = np.abs(field.model[:, window.y, window.x].mean(0)), field.optics.grid.shape
    bright = flux >= _BRIGHT_SHARE * flux.max()
    dy, dx = np.mgrid[-_NEIGHBOURS : _NEIGHBOURS + 1, -_NEIGHBOURS : _NEIGHBOURS + 1].reshape(2, -1)
    x, y = (window.x[bright, None] + dx).clip(0, width - 1), (window.y[bright, None] + dy).clip(0, height - 1)
    free = (field.state[y, x] & MASKED > 0) & ~field.model[:, y, x].any(0)
    y, x = np.divmod(np.union1d(window.y * width + window.x, (y * width + x)[free]), width)
    return replace(window, x=x, y=y)


def _trim_wings(field: Field, threads: int) -> None:
    """Where the Gaussians are under the noise and outside the mask, they would only slow the fit and prediction."""
    x, y = field.model_pixels()
    brightness = np.abs(field.model[:, y, x]).mean(0) * field.optics.beam**2
    faint = (brightness < field.levels.threshold[y // BLOCK, x // BLOCK] / 3) & (field.state[y, x] & MASKED == 0)
    sweep(field, find_windows(field, x[faint], y[faint], link=BLOCK), lambda problem: 0 * problem.model, threads)


def gaussian(width: float) -> np.ndarray:
    """One axis of a component of unit flux, lowered so that it ends at zero. `width` is the FWHM in pixels."""
    reach = math.ceil(_REACH * width)
    profile = 0.5 ** np.square(2 * np.arange(-reach - 1, reach + 2) / (width or 1e-3))
    profile = profile[1:-1] - profile[0]
    return (profile / profile.sum()).astype(np.float32)


def _scales(optics: Optics, wanted: tuple[float, ...] | None) -> list[float]:
    """A Gaussian must fit in the image, and well inside a stamp: the wider it is, the further its sidelobes reach."""
    reach = min(optics.reach(psf) for psf in range(len(optics.psfs)))
    room = min(min(optics.grid.shape) // 2, reach // (2 if 2 * reach >= max(optics.grid.shape) else 4)) - 1
    scales = sorted({0.0, *(optics.beam * np.array(_AUTOMATIC_SCALES) if wanted is None else wanted)})
    kept = [scale for scale in scales if scale == 0 or _REACH * scale <= room]
    if wanted is not None and kept != scales:
        log.warn(
            f"deconvolve.scales above {room / _REACH:.0f} pixels are not used, as the image or its PSFs are too small "
            "for them. Raise gridder.psf_size or image.size to use them."
        )
    return kept


def _dictionaries(field: Field, options: DeconvolveOptions) -> Callable[[int], Dictionary]:
    optics, bands = field.optics, len(field.residual)
    shapes = [gaussian(scale) for scale in _scales(optics, options.scales)]
    images = [np.tile(np.outer(shape, shape), (bands, 1, 1)) for shape in shapes]
    follows_power_law = field.letter == "I" and field.terms > 1
    power_laws = optics.power_laws(options.spectral_indices or [0])
    overlaps: dict[int, np.ndarray] = {}

    def dictionary(psf: int) -> Dictionary:
        stamp, share = optics.stamp(psf), optics.share(psf)

        def response(scale: int, reach: int = optics.reach(psf)) -> np.ndarray:
            source = _square(len(shapes[scale]) // 2)
            return np.ascontiguousarray(Convolver(stamp, source, _square(reach))(images[scale]))

        if options.taper is None:
            if psf not in overlaps:
                overlaps[psf] = _overlaps(stamp, shapes)
            probes, overlap = images, overlaps[psf]
        else:
            taper = np.outer(*2 * [gaussian(options.taper)])
            near = np.array([response(scale, len(taper) // 2) for scale in range(len(shapes))])
            tapered = near * taper / np.einsum("byx,yx,b", np.square(near[0]), taper, share).astype(np.float32)
            probes, overlap = list(tapered), np.einsum("sbyx,tbyx->bst", tapered, near, dtype=float)
        own = np.einsum("b,bss->s", share, overlap)
        count = int(np.cumprod(own >= _FAINTEST_RESPONSE * own[0]).sum())
        spectra = power_laws[optics.psfs[psf].facet] if follows_power_law else optics.basis(psf, field.terms)
        spectra = np.ascontiguousarray(spectra.T)
        gram = np.einsum("b,kb,lb,bst->sktl", share, spectra, spectra, overlap[:, :count, :count], order="C")
        return Dictionary(
            shapes[:count],
            probes[:count],
            lambda scale: response(scale) if scale else stamp,
            spectra,
            share,
            gram.reshape(count * len(spectra), -1),
            field.letter != "I" or options.fit == "least_squares",
        )

    return dictionary


def _overlaps(stamp: np.ndarray, shapes: list[np.ndarray]) -> np.ndarray:
    """(band, scale, scale): each Gaussian times each other one's response.

    With the Gaussians as tapers, the local fit is the exact least-squares fit to the weighted visibilities.
    """
    middle = stamp.shape[-1] // 2
    overlap = np.empty((len(stamp), len(shapes), len(shapes)))
    for first, second in zip(*np.triu_indices(len(shapes))):
        pair = np.convolve(shapes[first], shapes[second])
        near = slice(middle - len(pair) // 2, middle + len(pair) // 2 + 1)
        overlap[:, first, second] = overlap[:, second, first] = stamp[:, near, near] @ pair @ pair
    return overlap


def _square(reach: int) -> Box:
    return Box(0, 1, 0, 1).grown(reach)

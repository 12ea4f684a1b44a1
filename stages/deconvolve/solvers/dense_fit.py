"""Regularised least squares on every pixel of a window, for extended emission."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.deconvolve.solvers.convolution import Convolver, bounding_box, scatter
from facetflow.stages.deconvolve.solvers.sparse_fit import MOST_AMPLIFICATION
from facetflow.stages.deconvolve.solvers.sweep import Problem

_MOST_ITERATIONS = 200
_TOLERANCE = 0.02  # of the level
_SPECTRAL_CONE = 0.7  # the most that a pixel's bands differ from a flat spectrum, as rms over mean
_STIFFNESS = 1 / 80  # of the smoothing, relative to the PSF matrix
_POINT_CONTRAST = 20  # in levels; below it, what a point between pixels leaves is under the level
# These are in sigmas. Each penalty leaves a residual of at most a few times its value.
_SMOOTHING = 0.3
_FLUX_PENALTY = 0.15
_FAINT_PENALTY = 1.5  # added where the model is faint, for positive noise would add up to flux
_FAINT = 5


def fit_dense(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The new model and the residual that it leaves, both (band, pixel). Under a wide beam only the lattice is used."""
    on, step = problem.on_lattice, problem.lattice
    if step == 1 or not on.any():
        model = _descend(problem)
    else:
        x, y = (problem.x + step // 2) // step, (problem.y + step // 2) // step
        _, cell = np.unique(y * (x.max() + 1) + x, return_inverse=True)
        model = np.array([np.bincount(cell, band)[cell] * on for band in problem.model])
        residual = problem.residual - problem.response(model - problem.model)
        first = problem.stamp.shape[-1] // 2 % step
        coarse = replace(problem, x=x[on], y=y[on], residual=residual[:, on], model=model[:, on])
        coarse = replace(coarse, modes=problem.modes[:, on], beam=problem.beam / step)
        model[:, on] = _descend(replace(coarse, stamp=problem.stamp[:, first::step, first::step]))
    return model, problem.residual - problem.response(model - problem.model)


def _descend(problem: Problem) -> np.ndarray:
    """Accelerated projected gradients, from the present model."""
    x, y, box = problem.x, problem.y, bounding_box(problem.x, problem.y)
    inside = scatter(np.ones((1, len(x))), x, y, box)[0]
    convolve = problem.convolver()
    basis = problem.basis.astype(np.float32)
    analysis = (problem.basis.T * problem.share).astype(np.float32)
    old, residual = scatter(problem.model, x, y, box), scatter(problem.residual, x, y, box)
    start = np.tensordot(analysis, old, 1)
    flat = analysis[0] @ (residual + convolve(old))[:, y - box.y0, x - box.x0]
    sign = 1 if flat.max() >= -flat.min() else -1
    start *= sign
    target = sign * np.tensordot(analysis, residual, 1)
    sharp, smooth = (_blur(start[0], width * problem.beam) for width in (1, 2))
    free = _near_points(sharp, smooth, problem) if problem.positive else inside > 0
    noise = max(min(problem.noise, problem.threshold / 3), 1e-20)
    if problem.positive:
        faintness = (_FAINT * noise / np.hypot(_FAINT * noise, smooth * _area(problem.beam))) ** 2
        target[0] -= noise * (_FLUX_PENALTY + _FAINT_PENALTY * faintness) * ~free

    def hessian(terms: np.ndarray) -> np.ndarray:
        return inside * np.tensordot(analysis, convolve(np.tensordot(basis, terms, 1)), 1)

    largest = _largest_eigenvalue(hessian, np.broadcast_to(inside, target.shape))
    stiffness = _STIFFNESS * largest
    step = 1 / (largest + 8 * stiffness)
    loose: Any = slice(None), *np.nonzero(free)
    current, ahead, momentum = start, start, 1.0
    longest = MOST_AMPLIFICATION * np.abs(target).max()
    for iteration in range(_MOST_ITERATIONS):
        descent = target - hessian(ahead - start) - _roughness(ahead, stiffness, _SMOOTHING * noise)
        following = ahead + step * inside * descent
        if problem.positive:
            kept = following[loose]
            _project_on_cone(following)
            following[loose] = kept
        pull, move = following - ahead, following - current
        current = following
        if max(pull.max(), -pull.min()) < step * _TOLERANCE * problem.level:
            break
        if iteration == 0:  # the start may have been far outside the cone
            longest = max(longest, MOST_AMPLIFICATION * np.abs(move).max())
        elif np.abs(current[loose] - start[loose]).max(initial=0) > longest:
            break
        if np.vdot(pull, move) < 0:  # the momentum has overshot
            momentum = 1.0
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = current + (previous - 1) / momentum * move
    change = sign * np.tensordot(basis, current - start, 1)
    return np.where(current[:, y - box.y0, x - box.x0].any(0), problem.model + change[:, y - box.y0, x - box.x0], 0)


def _area(width: float) -> float:
    return math.pi * width**2 / (4 * math.log(2))


def _blur(image: np.ndarray, width: float) -> np.ndarray:
    """By a Gaussian of unit sum and this FWHM."""
    squares = np.square(np.arange(-math.ceil(1.5 * width), math.ceil(1.5 * width) + 1) / width)
    kernel, box = 0.5 ** (4 * (squares + squares[:, None])), Box(0, image.shape[1], 0, image.shape[0])
    return Convolver(kernel[None] / kernel.sum(), box, box)(image[None])[0]


def _near_points(sharp: np.ndarray, smooth: np.ndarray, problem: Problem) -> np.ndarray:
    """Where the model is so peaked and bright that pixels of one sign could not place it well enough."""
    peaked = (np.abs(sharp) - np.abs(smooth)) * _area(problem.beam) > _POINT_CONTRAST * problem.level
    return _blur(peaked, problem.beam) > 0.03


def _roughness(images: np.ndarray, stiffness: float, strongest: float) -> np.ndarray:
    """The gradient of Huber's penalty on the differences between neighbours, which spares edges and points."""
    result = np.zeros_like(images)
    for pixels, forces in ((images, result), (images.swapaxes(1, 2), result.swapaxes(1, 2))):
        force = np.clip(stiffness * (pixels[:, 1:] - pixels[:, :-1]), -strongest, strongest)
        forces[:, 1:] += force
        forces[:, :-1] -= force
    return result


def _largest_eigenvalue(operator: Callable[[np.ndarray], np.ndarray], support: np.ndarray) -> float:
    """A safe estimate, by power iteration."""
    vector = support * np.random.default_rng(0).normal(0.1, 1, support.shape).astype(np.float32)
    for _ in range(12):
        vector = operator(vector / np.linalg.norm(vector))
    return 1.2 * float(np.linalg.norm(vector))


def _project_on_cone(terms: np.ndarray) -> None:
    """In place: the nearest spectra whose flat term is positive and outweighs the others."""
    flat, others = terms[0], terms[1:]
    spread = np.sqrt(np.einsum("kyx,kyx->yx", others, others))
    on_surface = (flat + _SPECTRAL_CONE * spread) / (1 + _SPECTRAL_CONE**2) if len(others) else flat
    np.maximum(np.maximum(flat, on_surface), 0, out=flat)
    others *= np.minimum(spread, _SPECTRAL_CONE * flat) / (spread + 1e-30)

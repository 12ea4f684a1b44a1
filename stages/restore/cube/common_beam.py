"""One restoring beam for all planes, and the residuals brought to its resolution.

A beam is the matrix M = major^2 a a^T + minor^2 b b^T, where a and b are the unit vectors of its axes, as (east,
north). Convolving two Gaussians adds their matrices, so beam F can be smoothed to beam C if C - F has no negative
eigenvalue. The kernel's Fourier transform is exp(-pi^2 k^T (C - F) k / (4 ln 2)), for k in cycles per radian.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.products.images import Cube

_PADDING = 2  # in full widths of the kernel, which has fallen to 1e-5 there


def common_beam(beams: Iterable[RestoringBeam]) -> RestoringBeam:
    """The largest, widened just enough to hold each of the others in turn."""
    largest, *others = sorted(beams, key=lambda beam: -beam.area)
    common = _matrix(largest)
    for beam in others:
        root = np.linalg.cholesky(common)  # in its coordinates the common beam is the unit circle
        squares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, _matrix(beam)).T))
        common = root @ (axes * np.maximum(squares, 1)) @ axes.T @ root.T
    return _beam(common)


def smoothed_to(residual: Cube, own: RestoringBeam, wanted: RestoringBeam) -> tuple[Cube, RestoringBeam]:
    """In Jy per the new beam, and that beam: `wanted`, except along an axis on which `own` is wider already."""
    from scipy import fft

    squares, axes = np.linalg.eigh(_matrix(wanted) - _matrix(own))
    kernel = (axes * np.maximum(squares, 0)) @ axes.T
    reached, (height, width), cell = _beam(_matrix(own) + kernel), residual.grid.shape, residual.grid.cell
    margin = math.ceil(_PADDING * math.sqrt(max(squares[1], 0)) / cell)
    shape = [fft.next_fast_len(side + min(margin, side), real=True) for side in (height, width)]
    east, north = -fft.rfftfreq(shape[1]).astype(np.float32), fft.fftfreq(shape[0]).astype(np.float32)[:, None]
    (ee, en), (_, nn) = (-(math.pi**2) / (4 * math.log(2)) * kernel / cell**2).tolist()
    transfer = np.exp(ee * east**2 + 2 * en * east * north + nn * north**2) * (reached.area / own.area)
    pixels = np.empty(residual.pixels.shape, np.float32)
    for plane in np.ndindex(pixels.shape[:2]):
        spectrum = fft.rfft2(residual.pixels[plane], shape)
        spectrum *= transfer
        pixels[plane] = fft.irfft2(spectrum, shape, overwrite_x=True)[:height, :width]
    return replace(residual, pixels=pixels), reached


def _matrix(beam: RestoringBeam) -> np.ndarray:
    sine, cosine = math.sin(beam.angle), math.cos(beam.angle)
    axes = np.array([[sine, cosine], [cosine, -sine]]) * [beam.major, beam.minor]
    return axes @ axes.T


def _beam(matrix: np.ndarray) -> RestoringBeam:
    squares, axes = np.linalg.eigh(matrix)
    return RestoringBeam.from_axes(math.sqrt(squares[1]), math.sqrt(squares[0]), math.atan2(*axes[:, 1]))

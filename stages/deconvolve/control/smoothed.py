"""One Stokes plane of the residual cube as the search for peaks sees it: wide-band, and smoothed to each scale."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.solvers.scales import Scales

_STRIP_PIXELS = 1 << 18


@dataclass(frozen=True)
class Smoothed:
    bordered: np.ndarray  # (1, y, x), with a border of one pixel of zeros
    step: int  # pixels of the cube between two of these

    @classmethod
    def zeros(cls, height: int, width: int, step: int) -> "Smoothed":
        return cls(loops.planes(1, height + 2, width + 2), step)

    @property
    def pixels(self) -> np.ndarray:
        return self.bordered[0, 1:-1, 1:-1]

    def strips(self) -> list[slice]:
        height, width = self.pixels.shape
        rows = max(1, _STRIP_PIXELS // width)
        return [slice(top, min(top + rows, height)) for top in range(0, height, rows)]

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """At the nearest of its pixels."""
        height, width = self.pixels.shape
        rows, columns = (np.rint(values / self.step).astype(int) for values in (y, x))
        return self.pixels[rows.clip(0, height - 1), columns.clip(0, width - 1)]


def wide_band(bands: np.ndarray, psfs: PsfSet, threads: int, only: int | None = None) -> Smoothed:
    """The mean of `bands`, (band, y, x), weighted as in each pixel's facet; or `only` one, times its root share."""
    shares = np.vstack([psfs.shares * psfs.usable[:-1, None], np.zeros(len(bands))]).T.astype(np.float32)
    if only is not None:
        bands, shares = bands[only : only + 1], np.sqrt(shares[only : only + 1])
    owners = np.flatnonzero(np.bincount(psfs.facets.runs[:, 3]))
    is_even = np.allclose(shares[:, owners], shares[:, owners[:1]], 0, 1e-6)
    image = Smoothed.zeros(*psfs.grid.shape, 1)

    def add_up(rows: slice) -> None:
        if is_even:
            np.einsum("byx,b->yx", bands[:, rows], shares[:, owners[0]], out=image.pixels[rows])
            return
        labels = psfs.facets.labels(Box(0, psfs.grid.width, rows.start, rows.stop)).ravel()
        starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        weights = np.repeat(shares[:, labels[starts]], np.diff(starts, append=len(labels)), 1)
        np.einsum("byx,byx->yx", bands[:, rows], weights.reshape(bands[:, rows].shape), out=image.pixels[rows])

    _each(add_up, image.strips(), threads)
    return image


def ever_smoother(image: Smoothed, scales: Scales, psfs: PsfSet, threads: int) -> Iterator[Smoothed]:
    """The image itself, and then smoothed to each further scale."""
    yield image
    for before, variance in zip(scales.variances, scales.variances[1:]):
        image = _blurred(image, variance - before, loops.lattice_step(variance, psfs.beam_variance), threads)
        yield image


def in_quadrature(bands: np.ndarray, scales: Scales, psfs: PsfSet, threads: int) -> list[Smoothed]:
    """For each scale, the weighted rms across the bands. Faraday rotation cannot cancel it."""
    sums: list[Smoothed] = []
    for band in range(len(bands)):
        for scale, image in enumerate(ever_smoother(wide_band(bands, psfs, threads, band), scales, psfs, threads)):
            sums += [] if band else [Smoothed.zeros(*image.pixels.shape, image.step)]  # type: ignore[call-arg]
            sums[scale].bordered[...] += np.square(image.bordered)
    for image in sums:
        np.sqrt(image.bordered, out=image.bordered)
    return sums


def _blurred(image: Smoothed, variance: float, step: int, threads: int) -> Smoothed:
    factor, (height, width) = step // image.step, image.pixels.shape
    result = Smoothed.zeros((height - 1) // factor + 1, (width - 1) // factor + 1, step)

    def blur(rows: slice) -> None:
        target = result.pixels[None, rows]
        loops.blur_images(image.bordered, target, variance / image.step**2, factor, 1, 1 + factor * rows.start)

    _each(blur, result.strips(), threads)
    return result


def _each(work: Callable[[slice], None], strips: list[slice], threads: int) -> None:
    for _ in ordered_map(work, strips, min(threads, len(strips))):
        pass

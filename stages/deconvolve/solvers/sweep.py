"""Solves many windows, independently and in parallel, and puts the solutions into the field."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.ext.minor import BLOCK
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.deconvolve.algorithms.islands import Window
from facetflow.stages.deconvolve.field import Field
from facetflow.stages.deconvolve.solvers.convolution import CoupledConvolver, bounding_box, scatter

_BATCH_WINDOWS = 64
_BATCH_PIXELS = 1 << 22
_INTERFERENCE = 0.25  # of what a window's solution gains
_DISTURBANCE = 0.02  # of the threshold


@dataclass(frozen=True)
class Problem:
    """One window. With T the PSF matrix, a solver seeks the change d of the model that lowers
    sum over bands of share (d T d - 2 d residual), which is the weighted chi-squared of the visibilities."""

    x: np.ndarray
    y: np.ndarray
    residual: np.ndarray  # (band, pixel)
    model: np.ndarray  # (band, pixel)
    psf: int
    stamp: np.ndarray  # (band, side, side)
    modes: np.ndarray  # (mode, pixel), see `Optics.modes`
    share: np.ndarray  # (band,)
    basis: np.ndarray  # (band, term), see `Optics.basis`
    across: float
    positive: bool
    beam: float  # pixels
    lattice: int  # see `Optics.lattice`
    level: float  # a peak below this is left alone
    threshold: float
    noise: float

    @property
    def on_lattice(self) -> np.ndarray:
        return (self.x % self.lattice == 0) & (self.y % self.lattice == 0)

    def columns(self, sources: np.ndarray, targets: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(band, source, target): the response at some of the window's pixels to unit flux at others."""
        reach = self.stamp.shape[-1] // 2
        dx, dy = self.x[targets] - self.x[sources, None], self.y[targets] - self.y[sources, None]
        known = np.maximum(np.abs(dx), np.abs(dy)) <= reach
        coupling = known * (self.modes[:, sources].T @ self.modes[:, targets])
        return self.stamp[:, dy * known + reach, dx * known + reach] * coupling

    def convolver(self) -> CoupledConvolver:
        """For images of the pixels' bounding box."""
        box = bounding_box(self.x, self.y)
        return CoupledConvolver(self.stamp, box, scatter(self.modes, self.x, self.y, box))

    def response(self, flux: np.ndarray) -> np.ndarray:
        """(band, pixel): that to `flux` on every pixel."""
        box = bounding_box(self.x, self.y)
        images = self.convolver()(scatter(flux, self.x, self.y, box))
        return images[:, self.y - box.y0, self.x - box.x0]


Solver = Callable[[Problem], np.ndarray]  # gives the window's whole new model, (band, pixel)


def sweep(field: Field, windows: Sequence[Window], solver: Solver, threads: int, floor: float = 0.0) -> list[Window]:
    """Windows of one batch are solved from the same residual, so the result does not depend on `threads`.

    Left at that, coupled windows would each take the same flux and could diverge. So a window whose residual has
    been changed too much by those before it is solved again. Returns those that later ones disturbed.
    """
    progress, left = log.Progress(), []
    for batch in _batches(windows):
        problems = [_problem(field, window, floor) for window in batch]
        for window, problem, model in zip(batch, problems, ordered_map(solver, problems, threads)):
            weighted = problem.share[:, None] * (model - problem.model)
            disturbance = field.residual[:, window.y, window.x] - problem.residual
            if abs(np.vdot(weighted, disturbance)) > _INTERFERENCE * abs(np.vdot(weighted, problem.residual)):
                model = solver(_problem(field, window, floor))
            field.add(window.psf, window.x, window.y, model - problem.model)
            left.append(field.residual[:, window.y, window.x])
            progress(len(left) / len(windows))

    def is_disturbed(window: Window, residual: np.ndarray) -> bool:
        threshold = field.levels.threshold[window.y[0] // BLOCK, window.x[0] // BLOCK]
        return np.abs(field.residual[:, window.y, window.x] - residual).max() > _DISTURBANCE * threshold

    return [window for window, residual in zip(windows, left) if is_disturbed(window, residual)]


def _batches(windows: Sequence[Window]) -> Iterator[list[Window]]:
    batch: list[Window] = []
    pixels = 0
    for window in windows:
        if batch and (len(batch) == _BATCH_WINDOWS or pixels > _BATCH_PIXELS or window.turn != batch[0].turn):
            yield batch
            batch, pixels = [], 0
        batch.append(window)
        pixels += len(window.x)
    if batch:
        yield batch


def _problem(field: Field, window: Window, floor: float) -> Problem:
    x, y, optics, levels = window.x, window.y, field.optics, field.levels
    blocks = y // BLOCK, x // BLOCK
    return Problem(
        x,
        y,
        field.residual[:, y, x].astype(float),
        field.model[:, y, x].astype(float),
        window.psf,
        optics.stamp(window.psf),
        optics.modes(x, y),
        optics.share(window.psf),
        optics.basis(window.psf, field.terms),
        field.across,
        field.positive,
        optics.beam,
        optics.lattice,
        max(floor, float(levels.stop[blocks].mean())),
        float(levels.threshold[blocks].min()),
        float(levels.noise[blocks].min()),
    )

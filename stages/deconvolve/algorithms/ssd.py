"""Subspace deconvolution (Tasse et al. 2018, Sect. 4.2): each island's whole model is fitted at once."""

import numpy as np

from facetflow.ext.minor import ALLOWED, BLOCK, MASKED, paint_discs
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.deconvolve.algorithms.islands import Window, find_windows
from facetflow.stages.deconvolve.field import MASK_RADIUS, Field, untouched_zeros
from facetflow.stages.deconvolve.solvers import convex
from facetflow.stages.deconvolve.solvers.sweep import sweep

_DESCENT = 4  # the factor by which the level falls from one sweep to the next
_LAST_SWEEPS = 2


def minor_cycle(field: Field, options: DeconvolveOptions, threads: int) -> None:
    """Bright islands go first, so that their sidelobes are gone before they can join or become other islands."""
    x, y = field.mask_pixels()
    stop = field.levels.stop[y // BLOCK, x // BLOCK]
    state = untouched_zeros(field.state.shape, np.uint8)

    def islands(floor: float) -> list[Window]:
        """The parts of the mask round the model and the peaks above `floor`."""
        seeds = (field.strength(x, y) > stop.clip(floor)) | field.model[:, y, x].any(0)
        state[y, x] = ALLOWED
        paint_discs(state, x[seeds], y[seeds], MASK_RADIUS * field.optics.beam)
        near = state[y, x] & MASKED > 0
        return find_windows(field, x[near], y[near], merge=True)

    floor = field.refresh()
    while (floor := min(floor, field.refresh()) / _DESCENT) > field.levels.stop.min():
        bright = [window for window in islands(floor) if field.strength(window.x, window.y).max() > floor]
        sweep(field, bright, convex.solve, threads, floor)
    unsettled = windows = islands(0)
    for _ in range(_LAST_SWEEPS):
        unsettled = sweep(field, unsettled, convex.solve, threads)
    if options.solver == "ga":
        from facetflow.stages.deconvolve.solvers.genetic import evolve_windows

        evolve_windows(field, [one for one in windows if field.model[:, one.y, one.x].any()], options, threads)

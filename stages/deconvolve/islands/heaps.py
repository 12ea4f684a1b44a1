"""Heaps of points of both signs, with which CLEAN holds a source between pixels.

In a joint fit their fluxes could grow against each other, and fit the noise on scales that the data do not measure.
"""

import numpy as np

from facetflow.stages.deconvolve.islands.table import FLUX, XX, YY, X, Y

_HEAP_BEAMS = 0.7  # the radius of a heap


def without_mixed_heaps(table: np.ndarray, share: np.ndarray, beam: float) -> np.ndarray:
    """The brightest point of each such heap takes all its flux. `share`, (band,), is the bands' weights."""
    table, flux = table.copy(), table[:, FLUX:] @ share
    left, kept = table[:, XX] + table[:, YY] == 0, np.ones(len(table), bool)
    for leader in np.argsort(-np.abs(flux), kind="stable").tolist():
        heap = left & (np.hypot(*(table[:, [X, Y]] - table[leader, [X, Y]]).T) <= _HEAP_BEAMS * beam)
        if left[leader] and flux[heap].min() < 0 < flux[heap].max():
            table[leader, FLUX:], left[heap], kept[heap] = table[heap, FLUX:].sum(0), False, False
            kept[leader] = True
    return table[kept]

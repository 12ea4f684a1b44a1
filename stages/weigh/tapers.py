"""Tapers, which multiply a sample's weight by a function of its distance r from the uv origin.

Gaussian   exp(-(pi theta r)^2 / (4 ln 2)), with theta the FWHM on the sky and r in wavelengths
Tukey      (1 - cos(pi x / t)) / 2 for x from 0 to t, with x the distance inside the edge and t the width
"""

import numpy as np

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.options.data import UvDistance, WeightingOptions


def taper_keys(options: WeightingOptions) -> list[str]:
    """Those that are set."""
    return [f"weighting.{key}" for key in ("taper", "tukey_inner", "tukey_outer") if getattr(options, key)]


def taper_table(options: WeightingOptions, frequencies: np.ndarray) -> np.ndarray:
    """(chan, 5) as `apply_weighting` takes it, or with no rows if there is no taper."""
    if not taper_keys(options):
        return np.zeros((0, 5))
    wavelengths = SPEED_OF_LIGHT / frequencies

    def metres(distance: UvDistance) -> np.ndarray | float:
        return distance.value * wavelengths if distance.unit == "lambda" else distance.value

    table = np.zeros((len(frequencies), 5))
    table[:, 0] = (np.pi * (options.taper or 0) / wavelengths) ** 2 / (4 * np.log(2))
    table[:, 3] = np.inf
    if options.tukey_inner:
        zero, full = map(metres, options.tukey_inner)
        table[:, 1], table[:, 2] = zero, full - zero
    if options.tukey_outer:
        full, zero = map(metres, options.tukey_outer)
        table[:, 3], table[:, 4] = zero, zero - full
    return table

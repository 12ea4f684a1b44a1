"""A sky model: pixels with smooth spectra."""

from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.base import Product


@dataclass(frozen=True)
class Model(Product):
    """Each pixel, listed once, holds its flux at a few frequencies; between them it is a polynomial in log frequency.

    Spectra in this form add, whether power laws or not. See `spectra.model_frequencies`.
    """

    KIND = "model"

    grid: ImageGrid
    stokes: str
    frequencies: np.ndarray  # (freq,) ascending, Hz
    x: np.ndarray  # (pixel,) int32
    y: np.ndarray  # (pixel,) int32
    flux: np.ndarray  # (pixel, stokes, freq) float64, Jy
    true_sky: bool  # False inside a run, where fluxes are fitted to the beam at each facet's centre

    @classmethod
    def empty(cls, grid: ImageGrid, stokes: str, frequencies: np.ndarray) -> "Model":
        none = np.zeros(0, np.int32)
        return cls(grid, stokes, frequencies, none, none, np.zeros((0, len(stokes), len(frequencies))), False)

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """(pixel, stokes, freq) fluxes at any frequencies."""
        return evaluate_spectra(self.frequencies, self.flux, frequencies)

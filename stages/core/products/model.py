"""A sky model: points and Gaussians with smooth spectra, and the same sky on pixels."""

from dataclasses import dataclass, fields, replace

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.base import Product


@dataclass(frozen=True)
class Sources:
    """Points and elliptical Gaussians at any position. A Gaussian is one in the image: it lies on the sky there.

    Each has the Jones terms of the facet in which its centre lies.
    """

    x: np.ndarray  # (source,) float64, pixels; whole numbers are the centres of pixels
    y: np.ndarray  # (source,) float64
    shapes: np.ndarray  # (source, 3) FWHMs in pixels, major then minor, 0 for a point; radians from north through east
    flux: np.ndarray  # (source, stokes, freq) float64, Jy
    extended: np.ndarray  # (source,) bool: a part of extended emission, with no meaning as a source of its own

    def __len__(self) -> int:
        return len(self.x)

    @classmethod
    def points(cls, x: np.ndarray, y: np.ndarray, flux: np.ndarray) -> "Sources":
        return cls(x.astype(float), y.astype(float), np.zeros((len(x), 3)), flux, np.zeros(len(x), bool))

    @classmethod
    def joined(cls, parts: "list[Sources]") -> "Sources":
        return cls(*(np.concatenate([getattr(part, entry.name) for part in parts]) for entry in fields(cls)))

    def select(self, chosen: np.ndarray) -> "Sources":
        return Sources(*(getattr(self, entry.name)[chosen] for entry in fields(self)))


@dataclass(frozen=True)
class Model(Product):
    """Each pixel, listed once, holds its flux at a few frequencies; between them it is a polynomial in log frequency.

    Spectra in this form add, whether power laws or not. See `spectra.model_frequencies`.

    Where there are `sources`, they are the model, and the pixels are a picture of them that keeps their flux. In a
    run's model.h5 that is the picture of model.int.fits; inside a run each source is whole in its nearest pixel.
    """

    KIND = "model"

    grid: ImageGrid
    stokes: str
    frequencies: np.ndarray  # (freq,) ascending, Hz
    x: np.ndarray  # (pixel,) int32
    y: np.ndarray  # (pixel,) int32
    flux: np.ndarray  # (pixel, stokes, freq) float64, Jy
    true_sky: bool  # False inside a run, where fluxes are fitted to the beam at each facet's centre
    sources: Sources | None = None  # none if the pixels themselves are the model
    band_edges: np.ndarray | None = None  # (freq - 1,) Hz; if given, each flux is predicted flat between these
    outliers: Sources | None = None  # beyond the image, in its pixels continued; they are in no picture

    @classmethod
    def empty(cls, grid: ImageGrid, stokes: str, frequencies: np.ndarray) -> "Model":
        none = np.zeros(0, np.int32)
        return cls(grid, stokes, frequencies, none, none, np.zeros((0, len(stokes), len(frequencies))), False)

    def with_sources(self, sources: Sources) -> "Model":
        """The model of these sources instead, with each whole in its nearest pixel."""
        x = np.floor(sources.x + 0.5).clip(0, self.grid.width - 1).astype(np.int64)
        y = np.floor(sources.y + 0.5).clip(0, self.grid.height - 1).astype(np.int64)
        pixels, member = np.unique(y * self.grid.width + x, return_inverse=True)
        flux = np.zeros((len(pixels), *sources.flux.shape[1:]))
        np.add.at(flux, member, sources.flux)
        y, x = (axis.astype(np.int32) for axis in np.divmod(pixels, self.grid.width))
        return replace(self, x=x, y=y, flux=flux, sources=sources)

    @property
    def components(self) -> Sources:
        """What lies on the image: the sources, or else a point on each pixel."""
        return Sources.points(self.x, self.y, self.flux) if self.sources is None else self.sources

    @property
    def whole_sky(self) -> Sources:
        """The components and the outliers."""
        return Sources.joined([self.components, self.outliers]) if self.outliers else self.components

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """(pixel, stokes, freq) fluxes at any frequencies."""
        return evaluate_spectra(self.frequencies, self.flux, frequencies)

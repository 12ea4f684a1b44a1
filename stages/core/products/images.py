"""Images inside a run: what the gridder gives, the stitched cube and the PSFs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.products.base import Product
from facetflow.stages.core.products.bulk import Bulk
from facetflow.stages.core.products.weights import Bands

TOTAL_WEIGHT = 2.0**20  # imaging weights are scaled to this sum, which keeps extreme ones inside single precision


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


@dataclass(frozen=True)
class Response:
    """How strongly each facet sees each channel. Whatever is derived from it is 0 where a facet has no data."""

    bands: Bands
    weight: np.ndarray  # (facet, chan) sum of w over the samples that have a solution
    power: np.ndarray  # (facet, chan) sum of w |M|^2

    def add(self, facet: int, frequencies: np.ndarray, weight: np.ndarray, power: np.ndarray) -> None:
        channels = np.searchsorted(self.bands.frequencies, frequencies)
        np.add.at(self.weight[facet], channels, weight)
        np.add.at(self.power[facet], channels, power)

    @property
    def band_weight(self) -> np.ndarray:
        """(facet, band) sum of w."""
        return self.weight @ self.bands.membership

    @property
    def band_share(self) -> np.ndarray:
        """(facet, band): the wide-band image is the sum of the apparent bands times this."""
        return _ratio(self.band_weight, self.band_weight.sum(1, keepdims=True))

    @property
    def gain(self) -> np.ndarray:
        """(facet, band) sqrt(N): the peak in the apparent image of a source of 1 Jy."""
        return np.sqrt(_ratio(self.power @ self.bands.membership, self.band_weight))

    @property
    def divisors(self) -> np.ndarray:
        """(facet, band) sum(w) sqrt(N): the weighted adjoint over this is the apparent image."""
        return self.band_weight * self.gain

    def apparent(self, spectra: np.ndarray) -> np.ndarray:
        """(facet, band, k): the apparent peaks of sources whose flux in each channel is `spectra`, (chan, k)."""
        in_bands = np.stack([self.power[:, band > 0] @ spectra[band > 0] for band in self.bands.membership.T], 1)
        return _ratio(in_bands, self.divisors[..., None])


@dataclass(frozen=True)
class TileImage:
    """The weighted adjoint of the data, not yet divided by anything, already times the facet's share of each pixel."""

    facet: int
    band: int
    stokes: str
    box: Box  # with margins it may pass the edge of the image
    pixels: Bulk  # (y, x) float32
    margin: Bulk | None = None  # (pixel,) float32: the adjoint at the box's `Facets.margin_pixels`, row by row


@dataclass(frozen=True)
class VisibilityNoise:
    """<w s^2>: the weighted mean of imaging weight times variance. Over sum(w), it is the variance of the image."""

    in_band: np.ndarray  # (stokes, band)
    in_wide: np.ndarray  # (stokes, band) the same, but allowing also for noise that is correlated from band to band
    chi_squared: np.ndarray  # (stokes,) as in Noise


@dataclass(frozen=True)
class OutlierImage:
    """The apparent image of the box of a facet beyond the image."""

    facet: int
    pixels: Bulk  # (band, stokes, y, x) float32, Jy/beam


@dataclass(frozen=True)
class FacetImages(Product):
    """One shard's tiles. The images of all shards add, and so do their responses."""

    KIND = "facet images"

    grid: ImageGrid
    stokes: str
    shard: int
    shards: int
    sparsify: int
    tiles: Iterable[TileImage]  # a list when read
    response: Response  # written after the tiles, which fill it in
    margin_width: int = 0  # pixels by which each facet was imaged beyond those that it owns
    noise: VisibilityNoise | None = None  # shard 0 only
    outliers: Sequence[OutlierImage] = ()  # shard 0 only


@dataclass(frozen=True)
class Margin:
    """A facet's own apparent image, continued over pixels that it does not own.

    Gains jump at a facet's edge, so a source on the edge looks like the PSF only in this continuation.
    """

    facet: int
    x: np.ndarray  # (pixel,) int32, sorted by y and then x; may be beyond the edge of the image, and so negative
    y: np.ndarray  # (pixel,) int32
    values: Bulk  # (band, stokes, pixel) float32, Jy/beam


@dataclass(frozen=True)
class Noise:
    """The thermal noise, measured on the visibilities. It is that of this cube, and so higher if it is sparsified."""

    thermal: np.ndarray  # (stokes, band) float64: the rms of each band of the apparent image, Jy/beam; 0 with no data
    wide: np.ndarray  # (stokes,) the rms of the wide-band image
    chi_squared: np.ndarray  # (stokes,) reduced, of the gridded visibilities against that noise; 1 for a perfect model


@dataclass(frozen=True)
class Cube(Product):
    """The apparent dirty or residual image. Pixels with no data are 0."""

    KIND = "cube"

    grid: ImageGrid
    stokes: str
    sparsify: int
    response: Response
    pixels: Bulk  # (band, stokes, y, x) float32, Jy/beam
    margins: Sequence[Margin] = ()  # in order of facet; none if facets are blended or have no Jones terms
    noise: Noise | None = None  # none if the visibilities give no estimate
    outliers: Sequence[OutlierImage] = ()


@dataclass(frozen=True)
class Psf:
    """The image, per band, of a point source at (x, y), on the understanding that it is the same nearby.

    It is divided by sum(w |M|^2), so it peaks at 1, or lower with smearing, and is 0 in a band with no data.
    A source appears as this times `Response.apparent`. The side is odd, and the image symmetric about its middle.
    """

    facet: int
    x: float
    y: float
    pixels: Bulk  # (band, side, side) float32


@dataclass(frozen=True)
class Psfs(Product):
    """One shard's PSFs. A wide facet has several; a pixel takes the nearest of its own facet's."""

    KIND = "PSFs"

    grid: ImageGrid
    shard: int
    shards: int
    sparsify: int
    psfs: Iterable[Psf]  # a list when read; written before `central`, which they may fill in
    # Shard 0 of all the data only: (band, y, x), peak 1 on pixel (ny // 2, nx // 2), no larger than the image.
    # The exact image, w term included, of a source at the image's centre through that facet's Jones terms.
    central: Bulk | None = None
    # Shard 0 only, and none if all facets have the same Jones terms: (facet, k) float32, rows of unit length.
    # The product of two rows is the share of a source's PSF in one facet that is seen in the other.
    signatures: np.ndarray | None = None
    outliers: Sequence[Psf] = ()  # shard 0 only: one for each facet of `Facets.outlier_boxes`

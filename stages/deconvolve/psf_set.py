"""How a source appears at each place: its PSF, its spectral response, and how much of it another facet sees."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from facetflow.stages.core.maths.restoring_beam import fit_beam
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Psf, Response

FWHM_SIGMAS = math.sqrt(8 * math.log(2))
HIGH_SIDELOBES = 0.04  # rms; it means some 300 independent samples or fewer
_OPEN_COUPLINGS = 256
_ALIKE = 0.01  # facets whose coupling is this near to 1 count as one
_COMPARED_PSFS, _CORE_BEAMS = 64, 4
_NARROWEST_BEAM = 1.5  # pixels
_LONGEST_BEAM = 4  # in minor axes; a fan beam is no measure of the size of a source
_ALIASED_FREQUENCY, _ALIASED_SHARE = 0.42, 0.1  # cycles a pixel, and the share of the weights beyond it


class PsfSet:
    """PSFs are known by their position in `psfs`. Fluxes are apparent: the peak in each band under a PSF of peak 1."""

    def __init__(
        self, facets: Facets, psfs: Sequence[Psf], response: Response, signatures: np.ndarray | None = None
    ) -> None:
        self._signatures = None if facets.blend else signatures  # blended images have no edges
        self.coupling = lru_cache(_OPEN_COUPLINGS)(self._coupling)
        self.facets, self.response, self.grid, self.gain = facets, response, facets.grid, response.gain
        self.shares = response.band_share * (self.gain > 0)
        self.psfs = [psf for psf in psfs if self.shares[psf.facet].any()]
        self._places = np.array([(psf.x, psf.y) for psf in self.psfs]).reshape(-1, 2)
        owners = np.array([psf.facet for psf in self.psfs], int)
        self._members = [np.flatnonzero(owners == facet) for facet in range(len(facets))]
        # One entry more, for the label -1 of a pixel with no facet.
        self.usable = np.array([len(members) > 0 for members in self._members] + [False])
        self.mean_frequency = response.bands.mean_frequency
        self.half_width = min(psf.pixels.shape[-1] // 2 for psf in self.psfs)  # pixels

        self.central_psf = int(np.argmin(np.hypot(*(self._places - np.array(self.grid.shape[::-1]) // 2).T)))
        wide = np.tensordot(self.share(self.central_psf).astype("f4"), self.psfs[self.central_psf].pixels[...], 1)
        self.central = wide / wide[len(wide) // 2, len(wide) // 2]  # (y, x): wide-band, with a peak of 1
        lobe = fit_beam(self.central, 1.0)
        self.beam = max(_NARROWEST_BEAM, float(np.sqrt(lobe.minor * min(lobe.major, _LONGEST_BEAM * lobe.minor))))
        self.beam_variance = (self.beam / FWHM_SIGMAS) ** 2

    def _coupling(self, facet: int) -> np.ndarray:
        """(facet,): the share of this facet's PSF that is seen in each. Other gains blur the rest away."""
        if self._signatures is None:
            return np.ones(len(self.facets))
        shares = (self._signatures @ self._signatures[facet]).astype(float)
        shares[facet] = shares[shares > 1 - _ALIKE] = 1
        return shares

    def share(self, psf: int) -> np.ndarray:
        """(band,): each band's part in the wide-band image."""
        return self.shares[self.psfs[psf].facet]

    def nearest(self, facet: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each place, the nearest PSF of its facet, which must be usable."""
        found = np.zeros(len(x), int)
        for one in set(facet.tolist()):
            here, members = facet == one, self._members[one]
            dx, dy = x[here, None] - self._places[members, 0], y[here, None] - self._places[members, 1]
            found[here] = members[np.argmin(dx * dx + dy * dy, 1)]
        return found

    @cached_property
    def envelope(self) -> np.ndarray:
        """(distance,): the highest sidelobe that is so many pixels or more away along x or y."""
        size, middle = np.abs(self.central), len(self.central) // 2
        rows, columns = size.max(1), size.max(0)
        return np.maximum.accumulate(np.maximum(rows, columns)[: middle + 1])[::-1].astype(float)

    @cached_property
    def sidelobe_rms(self) -> float:
        """From the median, which the main lobe hardly touches."""
        stride = max(1, len(self.central) // 128)
        sizes = np.sort(np.abs(self.central[::stride, ::stride]), axis=None)
        return 1.4826 * float(sizes[len(sizes) // 2])

    @cached_property
    def is_well_sampled(self) -> bool:
        """Whether a source between pixels can be told from the image. If not, components stay on pixel centres."""
        middle = len(self.central) // 2
        half = min(middle, 32)
        near, taper = slice(middle - half, middle + half + 1), np.hanning(2 * half + 3)[1:-1]
        weights = np.fft.fft2(np.fft.ifftshift(self.central[near, near] * np.outer(taper, taper))).real
        high = np.abs(np.fft.fftfreq(2 * half + 1)) > _ALIASED_FREQUENCY
        return bool(weights[high[:, None] | high].sum() < _ALIASED_SHARE * weights.sum())

    @cached_property
    def error(self) -> float:
        """The share of a source's peak that its PSF may get wrong, near it or far from it."""
        return max(self._far_sidelobe(), self._change_within_facets())

    def _change_within_facets(self) -> float:
        """Smearing and the shear change the PSF from place to place; a source lies up to 0.7 of the way to the next."""

        def core(psf: int) -> np.ndarray:
            pixels = self.psfs[psf].pixels
            middle, half = pixels.shape[-1] // 2, min(self.half_width, round(_CORE_BEAMS * self.beam))
            near = slice(middle - half, middle + half + 1)
            wide = np.tensordot(self.share(psf), pixels[:, near, near], 1)
            return wide / wide[half, half]

        changes = []
        for psf in range(0, len(self.psfs), -(-len(self.psfs) // _COMPARED_PSFS)):
            members = self._members[self.psfs[psf].facet]
            if len(others := members[members != psf]):
                nearest = others[np.square(self._places[others] - self._places[psf]).sum(1).argmin()]
                changes.append(np.abs(core(psf) - core(nearest)).max())
        return 0.7 * sorted(changes)[len(changes) * 9 // 10].item() if changes else 0.0

    def _far_sidelobe(self) -> float:
        """The level of the sidelobes that the PSFs leave out or get wrong, judged by the rim of one."""
        if len(self.psfs) == 1 and self.half_width >= max(self.grid.shape) - 1:
            return 0.0
        return float(self.envelope[3 * len(self.envelope) // 4])

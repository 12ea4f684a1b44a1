"""How a source appears at each pixel: its PSF and its spectral response."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.maths.restoring_beam import fit_beam
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Psf, Response

OPEN_STAMPS = 16
_OPEN_COUPLINGS = 256
_ALIKE = 0.01  # facets whose coupling is this near to 1 count as one
_PIXELS_A_BEAM = 3
_COMPARED_STAMPS, _CORE_BEAMS = 64, 4
_NARROWEST_BEAM = 1.5  # pixels
_LONGEST_BEAM = 4  # in minor axes; a fan beam is no measure of the size of a source


class Optics:
    """PSFs are known by their position in `psfs`. Fluxes are apparent: the peak in each band under a PSF of peak 1."""

    def __init__(
        self, facets: Facets, psfs: Sequence[Psf], response: Response, signatures: np.ndarray | None = None
    ) -> None:
        self._signatures = np.ones((len(facets), 1), np.float32) if signatures is None else signatures
        self.coupling = lru_cache(_OPEN_COUPLINGS)(self._coupling)
        self.facets, self.response, self.grid = facets, response, facets.grid
        self.shares = response.band_share * (response.gain > 0)
        self.psfs = [psf for psf in psfs if self.shares[psf.facet].any()]
        self.stamp = lru_cache(OPEN_STAMPS)(self._read_stamp)
        self._places = np.array([(psf.x, psf.y) for psf in self.psfs]).reshape(-1, 2)
        owners = np.array([psf.facet for psf in self.psfs], int)
        self._members = [np.flatnonzero(owners == facet) for facet in range(len(facets))]
        # One entry more, for the label -1 of a pixel with no facet.
        self.usable = np.array([len(members) > 0 for members in self._members] + [False])
        self.mean_frequency = response.bands.mean_frequency
        self._gain, self._logs = response.gain, np.log(response.bands.centres / self.mean_frequency)
        self._bases: dict[tuple[int, int], np.ndarray] = {}

        central = int(np.argmin(np.hypot(*(self._places - np.array(self.grid.shape[::-1]) // 2).T)))
        wide = np.tensordot(self.share(central).astype(np.float32), self.stamp(central), 1)
        self.central = wide / wide[len(wide) // 2, len(wide) // 2]
        lobe = fit_beam(self.central, 1.0)
        self.beam = max(_NARROWEST_BEAM, float(np.sqrt(lobe.minor * min(lobe.major, _LONGEST_BEAM * lobe.minor))))
        self.lattice = max(1, int(lobe.minor / _PIXELS_A_BEAM))  # extended emission needs only every so many pixels

    def _read_stamp(self, psf: int) -> np.ndarray:
        return np.ascontiguousarray(self.psfs[psf].pixels[...], np.float32)

    def _coupling(self, facet: int) -> np.ndarray:
        """(facet,) float32: the share of this facet's PSF that is seen in each. Other gains blur the rest away."""
        shares = self._signatures @ self._signatures[facet]
        shares[facet] = shares[shares > 1 - _ALIKE] = 1
        return shares

    def modes(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(mode, pixel), as few as will do: the coupling of two pixels is the sum of their products."""
        facets, member = np.unique(self.facets.at(x, y), return_inverse=True)
        sizes, vectors = np.linalg.eigh([self.coupling(facet)[facets].astype(float) for facet in facets])
        kept = sizes > _ALIKE / 2
        modes = vectors[:, kept] * np.sqrt(sizes[kept])
        return (modes / np.linalg.norm(modes, axis=1, keepdims=True))[member].T

    def reach(self, psf: int) -> int:
        return self.psfs[psf].pixels.shape[-1] // 2

    def share(self, psf: int) -> np.ndarray:
        return self.shares[self.psfs[psf].facet]

    def psf_at(self, x: int, y: int) -> int:
        """The nearest PSF of the pixel's own facet, which must be usable."""
        members = self._members[int(self.facets.at(np.array(x), np.array(y)))]
        return int(members[np.argmin(np.square(self._places[members] - (x, y)).sum(1))])

    def territory(self, psf: int, box: Box) -> np.ndarray:
        """(y, x) bool: the pixels for which `psf_at` gives this PSF."""
        facet = self.psfs[psf].facet
        own = self.facets.labels(box) == facet
        x, y = np.arange(box.x0, box.x1), np.arange(box.y0, box.y1)[:, None]

        def distance(index: int) -> np.ndarray:
            return np.square(self._places[index, 0] - x) + np.square(self._places[index, 1] - y)

        members, mine = self._members[facet], distance(psf)
        apart = np.square(self._places[members] - self._places[psf]).sum(1)
        for other in members[(members != psf) & (apart <= 4 * mine.max() + 1)]:
            own &= mine <= distance(other) if psf < other else mine < distance(other)
        return own

    def stamp_error(self) -> float:
        """The share of a source's peak that its stamp may get wrong, near it or far from it."""
        return max(self.far_sidelobe(), self._change_within_facets())

    def _change_within_facets(self) -> float:
        """Smearing and the shear change the PSF from place to place; a source lies up to 0.7 of the way to the next."""

        def core(psf: int) -> np.ndarray:
            middle, reach = self.reach(psf), min(self.reach(psf), round(_CORE_BEAMS * self.beam))
            near = slice(middle - reach, middle + reach + 1)
            wide = np.tensordot(self.share(psf), self.psfs[psf].pixels[:, near, near], 1)
            return wide / wide[reach, reach]

        changes = []
        for psf in range(0, len(self.psfs), -(-len(self.psfs) // _COMPARED_STAMPS)):
            members = self._members[self.psfs[psf].facet]
            if len(others := members[members != psf]):
                nearest = others[np.square(self._places[others] - self._places[psf]).sum(1).argmin()]
                changes.append(np.abs(core(psf) - core(nearest)).max())
        return 0.7 * float(np.percentile(changes, 90)) if changes else 0.0

    def far_sidelobe(self) -> float:
        """The level of the sidelobes that the stamps leave out or get wrong, judged by the rim of one."""
        reach = len(self.central) // 2
        if len(self.psfs) == 1 and reach >= max(self.grid.shape) - 1:
            return 0.0
        rim = max(1, reach // 4)
        return float(max(np.abs(self.central[:rim]).max(), np.abs(self.central[:, :rim]).max()))

    def power_laws(self, indices: Sequence[float] | np.ndarray) -> np.ndarray:
        """(facet, band, index): how 1 Jy at the mean frequency appears."""
        ratios = self.response.bands.frequencies[:, None] / self.mean_frequency
        return self.response.apparent(ratios ** np.asarray(indices, float))

    def basis(self, psf: int, terms: int) -> np.ndarray:
        """(band, term): smooth spectra, orthonormal under the bands' shares. The first is that of a flat source."""
        facet = self.psfs[psf].facet
        if (facet, terms) not in self._bases:
            live = self.shares[facet] > 0
            roots, logs = np.sqrt(self.shares[facet, live])[:, None], self._logs[live]
            scaled = 2 * (logs - logs.min()) / (np.ptp(logs) or 1) - 1
            polynomials = np.polynomial.chebyshev.chebvander(scaled, min(terms, len(logs)) - 1)
            orthogonal = np.linalg.qr(roots * self._gain[facet, live, None] * polynomials)[0]
            basis = self._bases[facet, terms] = np.zeros((len(live), orthogonal.shape[1]))
            basis[live] = orthogonal / roots * np.sign(orthogonal[:, 0].sum())
        return self._bases[facet, terms]

"""The measurement equation as plain sums in double precision, against which a run checks the gridder.

    V = sum of J_p B J_q^H exp(2 pi i (u l + v m + w (n - 1)) nu / c)        (Tasse et al. 2018, Sect. 3.1)

They are never used to make an image.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import gains_at
from facetflow.stages.core.gridding.data.smearing import Smearing
from facetflow.stages.core.gridding.plan.sources import FWHM_TO_EXPONENT, Sources
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.maths.matrices import as_full

_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
_TERMS_AT_ONCE = 1 << 18  # components times samples


@dataclass(frozen=True)
class Samples:
    """Some of a chunk's samples, each a row and a channel."""

    chunk: Chunk
    rows: np.ndarray
    channels: np.ndarray

    @classmethod
    def every(cls, chunk: Chunk) -> "Samples":
        return cls(chunk, *np.nonzero(chunk.usable[:, None] & np.ones(len(chunk.frequencies), bool)))

    def of(self, values: np.ndarray) -> np.ndarray:
        return values[self.rows, self.channels]

    @property
    def frequencies(self) -> np.ndarray:
        return self.chunk.frequencies[self.channels]

    @property
    def uvw(self) -> np.ndarray:
        """(sample, 3) in wavelengths."""
        return self.chunk.uvw[self.rows] * (self.frequencies / SPEED_OF_LIGHT)[:, None]

    def mueller(self, facets: Sequence[int], stokes: str) -> dict[str, np.ndarray]:
        """By Stokes letter, (facet, sample): the visibilities of 1 Jy of `stokes` at the phase centre."""
        chunk = self.chunk

        def jones(antennas: np.ndarray) -> np.ndarray:
            at = chunk.time[self.rows], self.frequencies, antennas[self.rows], chunk.feeds, np.array(facets)
            factors = (as_full(gains_at(one, *at)).reshape(len(facets), -1, 2, 2) for one in chunk.jones)
            product = reduce(np.matmul, factors, np.tile(_PAULI[0], (len(facets), len(self.rows), 1, 1)))
            return np.where(np.isfinite(product).all(axis=(-1, -2), keepdims=True), product, 0)

        seen = jones(chunk.antenna1) @ _PAULI[chunk.pauli(stokes)] @ jones(chunk.antenna2).conj().swapaxes(-1, -2)
        return {s: np.einsum("fsij,ji->fs", seen, _PAULI[chunk.pauli(s)]) / 2 for s in chunk.coupled(stokes)}

    def smearing_loss(self, lmn: np.ndarray, smearing: Smearing) -> np.ndarray:
        """(position, sample): the mean of a fringe over a sample, over its value at the middle."""
        chunk, uvw = self.chunk, self.uvw
        in_time = np.cross(smearing.spin, uvw) * chunk.interval[self.rows, None]
        in_channel = uvw * (chunk.widths / chunk.frequencies)[self.channels, None]
        return np.sinc((lmn - chunk.phase_centre) @ in_time.T) * np.sinc((lmn - chunk.phase_centre) @ in_channel.T)

    def fringes(self, lmn: np.ndarray) -> np.ndarray:
        """(position, sample), for positions (l, m, n - 1)."""
        turns = lmn @ self.uvw.T
        return np.exp(2j * np.pi * (turns - np.rint(turns)))


def direct_visibilities(
    samples: Samples, patches: Sequence[Sources], stokes: str, basis: np.ndarray, smearing: Smearing | None
) -> tuple[dict[str, np.ndarray], float]:
    """By Stokes letter, (sample,), for `basis`, (term, sample). And their norm if all were points of random phase."""
    sky = np.zeros((len(stokes), len(patches), len(samples.rows)), complex)
    power, step = np.zeros(sky.shape), max(1, _TERMS_AT_ONCE // len(samples.rows))
    for index, sources in enumerate(patches):
        for some in (sources.select(slice(first, first + step)) for first in range(0, len(sources.lmn), step)):
            fringes, fluxes = samples.fringes(some.lmn), some.mixture @ basis
            if some.shapes is not None:
                fringes *= np.exp(-np.square(FWHM_TO_EXPONENT * some.shapes @ samples.uvw.T).sum(axis=1))
            if smearing:
                fringes *= samples.smearing_loss(some.lmn, smearing)
            sky[:, index] += np.einsum("cps,cs->ps", fluxes, fringes)
            power[:, index] += np.einsum("cps,cps->ps", fluxes, fluxes)
    result: dict[str, np.ndarray] = {}
    incoherent = 0.0
    for letter, coherency, powers in zip(stokes, sky, power):
        for seen, gain in samples.mueller([sources.facet for sources in patches], letter).items():
            result[seen] = result.get(seen, 0) + (gain * coherency).sum(axis=0)
            incoherent += np.sum(np.abs(gain) ** 2 * powers)
    return result, incoherent**0.5

"""Plain Fourier sums in double precision, against which a run checks the gridder. Never used to make an image."""

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import ChunkGains
from facetflow.stages.core.gridding.data.smearing import Smearing
from facetflow.stages.core.gridding.plan.sources import Sources
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT

_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


def _seen_as(chunk: Chunk, facet: int, stokes: str) -> dict[str, np.ndarray]:
    """By Stokes letter, (row, chan): the visibilities of 1 Jy of `stokes` at the phase centre."""
    table = ChunkGains(chunk).table([facet])
    entries = table.values[..., 0, 0].astype(float) + 1j * table.values[..., 1, 0]
    as_matrix = {1: [[1, 0, 0, 1]], 2: [[1, 0, 0, 0], [0, 0, 0, 1]], 4: np.eye(4)}[entries.shape[-1]]
    jones = (entries @ as_matrix).reshape(*entries.shape[:-1], 2, 2)
    first, second = jones[table.slot, table.antenna1], jones[table.slot, table.antenna2]
    seen = first @ _PAULI[chunk.pauli(stokes)] @ second.conj().swapaxes(-1, -2)
    return {s: np.einsum("rcij,ji->rc", seen, _PAULI[chunk.pauli(s)])[:, table.cell] / 2 for s in chunk.coupled(stokes)}


def _fringe(chunk: Chunk, lmn: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi / SPEED_OF_LIGHT * np.outer(chunk.uvw @ lmn, chunk.frequencies))


def typical_pixel(chunk: Chunk, facet: int, stokes: str) -> float:
    """What `direct_image` would give, about, if its terms had random phases."""
    terms = [gain * chunk.values[seen] * chunk.weight for seen, gain in _seen_as(chunk, facet, stokes).items()]
    return float(np.linalg.norm(terms))


def direct_image(chunk: Chunk, facet: int, stokes: str, lmn: np.ndarray) -> np.ndarray:
    """The weighted adjoint of the data at each of `lmn`, (pixel, 3), given as (l, m, n - 1)."""
    corrected = sum(gain.conj() * chunk.values[seen] for seen, gain in _seen_as(chunk, facet, stokes).items())
    weighted = corrected * chunk.weight * chunk.usable[:, None]
    return np.array([np.sum(weighted * _fringe(chunk, -position)).real for position in lmn])


def direct_visibilities(
    chunk: Chunk, sources: Sources, stokes: str, spectra: np.ndarray, smearing: Smearing | None
) -> dict[str, np.ndarray]:
    """By Stokes letter, (row, chan), for sources whose fluxes are `spectra`, (component, stokes, chan)."""
    wavenumbers = chunk.frequencies / SPEED_OF_LIGHT
    sky = np.zeros((len(stokes), len(chunk.time), len(wavenumbers)), complex)
    for index, (position, flux) in enumerate(zip(sources.lmn, spectra)):
        fringe = _fringe(chunk, position)
        if sources.shapes is not None:
            across = np.square(chunk.uvw @ sources.shapes[index].T).sum(axis=1)
            fringe *= np.exp(-(np.pi**2) / (4 * np.log(2)) * np.outer(across, wavenumbers**2))
        if smearing:
            offset = position - chunk.phase_centre
            fringe *= np.sinc(np.outer(np.cross(smearing.spin, chunk.uvw) @ offset * chunk.interval, wavenumbers))
            fringe *= np.sinc(np.outer(chunk.uvw @ offset, chunk.widths / SPEED_OF_LIGHT))
        sky += flux[:, None, :] * fringe
    result: dict[str, np.ndarray] = {}
    for letter, coherency in zip(stokes, sky):
        for seen, gain in _seen_as(chunk, sources.facet, letter).items():
            result[seen] = result.get(seen, 0) + gain * coherency
    return result

"""The components of one Stokes plane as the loops hold them: a row each, with a covariance and apparent fluxes."""

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.products.model import Sources
from facetflow.stages.core.sky.placing import facets_at
from facetflow.stages.deconvolve.psf_set import FWHM_SIGMAS, PsfSet
from facetflow.stages.deconvolve.spectra import Spectra

# In an island VIEW numbers the island's own views. Outside one it is the facet.
X, Y, XX, XY, YY, FREE, VIEW, FLUX = (
    loops.COLUMNS[name] for name in ("x", "y", "xx", "xy", "yy", "free", "view", "flux")
)
_BISECTIONS = 8


def to_table(sources: Sources, plane: int, facet: np.ndarray, spectra: Spectra) -> np.ndarray:
    major, minor = np.square(sources.shapes[:, :2].T / FWHM_SIGMAS)
    west, north = -np.sin(sources.shapes[:, 2]), np.cos(sources.shapes[:, 2])
    covariance = minor + (major - minor) * west**2, (major - minor) * west * north, minor + (major - minor) * north**2
    bands = spectra.in_bands(sources.flux[:, plane], facet)
    return np.column_stack([sources.x, sources.y, *covariance, ~sources.extended, facet, bands])


def to_sources(table: np.ndarray, plane: int, stokes: str, psfs: PsfSet, spectra: Spectra) -> Sources:
    x, y, facet = _kept_in_their_facets(table, psfs)
    nodes = spectra.at_nodes(table[:, FLUX:], facet, stokes[plane])
    flux = np.zeros((len(table), len(stokes), nodes.shape[1]))
    flux[:, plane] = nodes
    major, minor = principal_variances(table)
    angle = np.arctan2(-2 * table[:, XY], table[:, YY] - table[:, XX]) / 2
    shapes = np.column_stack([FWHM_SIGMAS * np.sqrt(major), FWHM_SIGMAS * np.sqrt(minor), angle])
    return Sources(x, y, shapes, flux, table[:, FREE] == 0)


def principal_variances(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, half = (table[:, XX] + table[:, YY]) / 2, np.hypot((table[:, XX] - table[:, YY]) / 2, table[:, XY])
    return mean + half, np.where(mean - half > 1e-9 * mean, mean - half, 0)


def _kept_in_their_facets(table: np.ndarray, psfs: PsfSet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and the facet. A component that was fitted with one facet's gains must be predicted with them, so one that
    has slipped over the edge, by less than a pixel, is moved back to it."""
    x, y, fitted = table[:, X].copy(), table[:, Y].copy(), table[:, VIEW].astype(int)
    facet = facets_at(psfs.facets, x, y)
    slipped = np.array([k for k in np.flatnonzero(facet != fitted) if not _are_alike(psfs, fitted[k], facet[k])], int)
    if len(slipped):
        outside = np.stack([x[slipped], y[slipped]], 1)
        around = np.rint(outside)[:, None] + np.mgrid[-1:2, -1:2].reshape(2, -1).T
        is_own = fitted[slipped, None] == psfs.facets.at(*around.T).T
        distances = np.where(is_own, np.square(around - outside[:, None]).sum(-1), np.inf)
        found = is_own.any(1)
        slipped, outside, inside = slipped[found], outside[found], around[found, distances[found].argmin(1)]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            is_inside = (facets_at(psfs.facets, *middle.T) == fitted[slipped])[:, None]
            inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
        (x[slipped], y[slipped]), facet[slipped] = inside.T, fitted[slipped]
    return x, y, np.where(psfs.usable[facet], facet, fitted)


def _are_alike(psfs: PsfSet, facet: int, other: int) -> bool:
    return bool(psfs.usable[other]) and psfs.coupling(facet)[other] == 1

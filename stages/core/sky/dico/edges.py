"""Compact sources at the edge of a facet, drawn on that facet's pixels alone.

A source has the gains of the facet that holds its centre, and a pixel has those of its own. So a source that was spread
across the edge would be predicted, in part, with the wrong gains. Instead it becomes the weights w on the pixels d of
its facet that minimise

    mean over |f| <= F of |sum w_d exp(2 pi i f.d) - V(f)|^2 + _RIDGE sum w_d^2,

where V is its visibility, and F is the data's highest spatial frequency in cycles per pixel.
"""

import numpy as np

from facetflow.stages.core.maths.ellipses import pixel_covariances
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.model import Sources
from facetflow.stages.core.sky.drawing import FINEST_FRINGE
from facetflow.stages.core.sky.placing import facets_at

_HALF_WIDTH = 6  # pixels round a source that it may take
_WIDEST = 4.0  # FWHM in pixels
_RIDGE = 1e-4  # keeps the weights near 1, as programs that blend their facets need; less gains no accuracy
_OFFSETS = np.mgrid[-_HALF_WIDTH : _HALF_WIDTH + 1, -_HALF_WIDTH : _HALF_WIDTH + 1].reshape(2, -1).T
# Half of the unit disc, as the other half holds the conjugates. Evenly spaced rings favour short baselines, as data do.
_DISC = np.outer(np.linspace(0, 1, 12), np.exp(1j * np.pi * np.arange(24) / 24)).reshape(-1, 1).view(float)


def at_an_edge(sources: Sources, facets: Facets) -> np.ndarray:
    """(source,) bool."""
    owners, x, y = facets_at(facets, sources.x, sources.y), np.rint(sources.x), np.rint(sources.y)
    near_another = np.zeros(len(sources), bool)
    for dx, dy in _OFFSETS[~(_OFFSETS % (_HALF_WIDTH // 2)).any(1)]:
        near_another |= ((other := facets.at(x + dx, y + dy)) >= 0) & (other != owners)
    return near_another & (owners >= 0) & (sources.shapes[:, :2].max(1) <= _WIDEST)


def confined_weights(sources: Sources, facets: Facets, fringe: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each source, y * width + x of its pixels, and their weights."""
    frequencies, parts = min(fringe, FINEST_FRINGE) * _DISC, []
    centres, owners = np.column_stack([sources.x, sources.y]), facets_at(facets, sources.x, sources.y)
    for centre, owner, covariance in zip(centres, owners, pixel_covariances(sources.shapes)):
        pixels = np.rint(centre).astype(np.int64) + _OFFSETS
        pixels = pixels[facets.at(*pixels.T) == owner]
        waves = np.exp(2j * np.pi * frequencies @ (pixels - centre).T)
        envelope = np.exp(-2 * np.pi**2 * (frequencies @ covariance * frequencies).sum(1))
        normal = (waves.conj().T @ waves).real / len(waves) + _RIDGE * np.eye(len(pixels))
        parts.append((pixels @ [1, facets.grid.width], np.linalg.solve(normal, envelope @ waves.real / len(waves))))
    return parts

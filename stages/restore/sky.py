"""The model as images: bare, smoothed by the restoring beam, and as a spectral index."""

from collections.abc import Iterator

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Response
from facetflow.stages.core.products.model import Model
from facetflow.stages.restore.convolve import Points, convolve
from facetflow.stages.restore.spectral_index import IndexEstimator
from facetflow.stages.restore.views import View

_FAINTEST = 1e-8  # of the brightest component; the beam is cut off there, so a threshold of 0 stops here


def apparent_flux(fitted: Model, view: View, response: Response, facets: Facets) -> np.ndarray:
    """(pixel, stokes): what each component adds to the view's apparent dirty image."""
    if not len(fitted.x):
        return np.zeros(fitted.flux.shape[:2])
    nodes = fitted.frequencies
    channels = np.clip(response.bands.frequencies, nodes[0], nodes[-1])
    by_node = response.apparent(evaluate_spectra(nodes, np.eye(len(nodes)), channels).T)
    by_facet = np.einsum("fb,fbn->fn", view.share, by_node)
    return np.einsum("psn,pn->ps", fitted.flux, by_facet[facets.at(fitted.x, fitted.y)])


class SkyImages:
    """Apparent flux is the true flux at the view's frequency times the norm.

    Where the primary beam is `weak` the true flux is ill known, so those components come with their own apparent
    flux, `weak_flux`, (weak pixel, stokes). The model must be sorted by row.
    """

    def __init__(
        self,
        model: Model,
        weak: np.ndarray,
        weak_flux: np.ndarray,
        frequency: float,
        estimator: IndexEstimator | None,
        stamp: np.ndarray,
        threshold: float,
    ) -> None:
        flux = model.at(np.array([frequency]))[..., 0]
        self._stokes, self._estimator, self._stamp = len(model.stokes), estimator, stamp
        self._threshold = threshold
        self._faintest = _FAINTEST * np.abs(flux[~weak]).max(initial=0)
        self._all = Points(model.x, model.y, flux)
        self._weak = Points(model.x[weak], model.y[weak], weak_flux)
        if estimator:
            flux = np.concatenate([flux, estimator.moments(model.at(estimator.frequencies)[:, 0])], 1)
        self._strong = Points(model.x[~weak], model.y[~weak], flux[~weak])

    def models(self, strip: Box, norm: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Never NaN, so that other programs can predict from them."""
        if not len(self._all.inside(strip)):
            return
        yield "model.int", self._all.image(strip)
        strong, apparent = self._strong.inside(strip), self._weak.image(strip)
        at = strong.y - strip.y0, strong.x - strip.x0
        apparent[:, *at] = strong.values[:, : self._stokes].T * np.nan_to_num(norm[at])
        yield "model.app", apparent

    def smoothed(self, strip: Box, norm: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The apparent model convolved with the beam, (stokes, y, x) or None for 0, and its index, (y, x)."""
        alpha = np.full(strip.shape, np.nan, np.float32)
        strong, weak = (convolve(points, self._stamp, strip) for points in (self._strong, self._weak))
        if strong is None:
            return weak, alpha
        apparent = strong[: self._stokes] * norm
        if self._estimator:
            bright = np.flatnonzero(apparent[0] > self._threshold)
            bright = bright[strong[0].ravel()[bright] > self._faintest]
            alpha.ravel()[bright] = self._estimator.index(strong[-2].ravel()[bright], strong[-1].ravel()[bright])
        return apparent if weak is None else apparent + weak, alpha

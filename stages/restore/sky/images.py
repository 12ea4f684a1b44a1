"""The model as images: as a picture, smoothed by the restoring beam, and as a spectral index."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.model import Model
from facetflow.stages.restore.sky import gaussians
from facetflow.stages.restore.sky.spectral_index import IndexEstimator

_FAINTEST = 1e-8  # of the brightest component; the beam is cut off there, so a threshold of 0 stops here


@dataclass(frozen=True)
class IndexLimits:
    """Where the spectral index means something."""

    threshold: float  # apparent Jy/beam of the smoothed model
    max_error: float


class SkyImages:
    """Apparent flux is the true flux at the view's frequency times the norm.

    Where the primary beam is `weak` the true flux is ill known, so those components come with their own apparent
    flux, `weak_flux`, (weak component, stokes).
    """

    def __init__(
        self,
        model: Model,
        picture: gaussians.Gaussians,
        weak: np.ndarray,
        weak_flux: np.ndarray,
        frequency: float,
        beam: RestoringBeam,
        estimator: IndexEstimator | None,
        limits: IndexLimits,
    ) -> None:
        sources, cell = model.components, model.grid.cell
        flux = evaluate_spectra(model.frequencies, sources.flux, np.array([frequency]))[..., 0]
        self._stokes, self._estimator, self._limits = len(model.stokes), estimator, limits
        self._faintest = _FAINTEST * np.abs(flux[~weak]).max(initial=0)
        self._picture, self._picture_flux = picture, flux
        if weak.any():  # three sets of planes: the true flux, that of the strong alone, and the weak's apparent flux
            self._picture_flux = np.concatenate([flux, flux * ~weak[:, None], np.zeros_like(flux)], 1)
            self._picture_flux[weak, -self._stokes :] = weak_flux
        if estimator:
            in_bands = evaluate_spectra(model.frequencies, sources.flux[:, 0], estimator.frequencies)
            flux = np.concatenate([flux, estimator.moments(in_bands)], 1)
        self._strong, self._strong_flux = gaussians.smoothed(sources.select(~weak), beam, cell), flux[~weak]
        self._weak, self._weak_flux = gaussians.smoothed(sources.select(weak), beam, cell), weak_flux

    def models(self, strip: Box, norm: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Never NaN, so that other programs can predict from them."""
        if (planes := self._picture.draw(self._picture_flux, strip)) is None:
            return
        if (beyond_horizon := np.isnan(norm)).any():
            planes[:, beyond_horizon], norm = 0, np.nan_to_num(norm)
        true, *parts = planes.reshape(-1, self._stokes, *strip.shape)
        yield "model.int", true
        yield "model.app", parts[0] * norm + parts[1] if parts else true * norm

    def smoothed(self, strip: Box, norm: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The apparent model under the beam, (stokes, y, x) or None for 0; and its index and error, (2, y, x)."""
        alpha = np.full((2, *strip.shape), np.nan, np.float32)
        strong, weak = self._strong.draw(self._strong_flux, strip), self._weak.draw(self._weak_flux, strip)
        if strong is None:
            return weak, alpha
        apparent = strong[: self._stokes] * norm
        if self._estimator:
            bright = np.flatnonzero(apparent[0] > self._limits.threshold)
            rows, x = np.divmod(bright[strong[0].ravel()[bright] > self._faintest], strip.shape[1])
            total, tilt = strong[-2:, rows, x]
            index = self._estimator.index(total, tilt)
            error = self._estimator.error(x + strip.x0, rows + strip.y0, total, index)
            alpha[:, rows, x] = np.where(error <= self._limits.max_error, [index, error], np.nan)
        return apparent if weak is None else apparent + weak, alpha

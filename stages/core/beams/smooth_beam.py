"""The beam at each pixel, against the beam at the centre of the pixel's facet (Tasse et al. 2018, Sect. 3.7).

Inside a run a source has the flux that fits the data through its facet's beam: its true flux times `ratio`.
A response is the root of the mean |M|^2, which for a scalar beam is the usual power pattern.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from facetflow.stages.core.maths.geometry import Box, convert_frame
from facetflow.stages.core.maths.lagrange import bicubic_weights, cubic_matrix
from facetflow.stages.core.maths.spectra import interpolation_matrix, model_frequencies
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import BeamPower, Jones
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import facets_at

_FLOOR = 1e-4  # of the peak. Responses in a null are raised to this, so that a ratio is finite and can be undone.
_SMOOTH_ENOUGH = 1e-4  # of the peak: the gridder's usual accuracy
_TRUSTED = 0.1  # of a source's highest response in the band; see _across_nulls
_STEEPEST = 3
_POINTS_AT_ONCE = 1 << 14


class SmoothBeam:
    """The mean beam of a run's Measurement Sets. Without a beam it is false, and every ratio and response is 1."""

    def __init__(self, jones: Iterable[Jones], facets: Facets) -> None:
        self._facets = facets
        self._means: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._across: tuple[tuple[int, int], np.ndarray] | None = None
        self._sets = [product.beam_power for product in jones if product.beam_power is not None]
        for power in self._sets:
            if power.at_facets.shape[1] != len(facets):
                raise InputError(
                    f"The Jones terms were made for {power.at_facets.shape[1]} facets, but there are {len(facets)}. "
                    "Run compute-jones again."
                )
        # The largest response on the image, at any frequency.
        self.peak = max((float(np.sqrt(np.max(power.smooth[...]))) for power in self._sets), default=1.0)
        self._floor = max(_FLOOR * self.peak, 1e-15)
        lowest = max((power.lowest for power in self._sets), default=0.0)
        # The response below which the model does not hold. A mosaic's mean is lower than its best pointing's.
        self.lowest = lowest * (1.0 if facets.pointings is None else self.peak)

    def __bool__(self) -> bool:
        return bool(self._sets)

    def response(self, x: ArrayLike, y: ArrayLike, frequencies: ArrayLike) -> np.ndarray:
        """(point, freq): the response at pixel coordinates, which may be fractional."""
        x, y, frequencies = np.atleast_1d(x, y, frequencies)
        if not self:
            return np.ones((len(x), len(frequencies)))
        total = np.zeros((len(x), len(frequencies)))
        for power, chosen, share, matrix in self._mix(frequencies):
            planes = np.sqrt(power.smooth[...]).reshape(len(power.frequencies), -1).T.copy()
            for start in range(0, len(x), _POINTS_AT_ONCE):
                part = slice(start, start + _POINTS_AT_ONCE)
                index, weights = bicubic_weights(power.x, power.y, x[part], y[part])
                total[part, chosen] += share * np.square(np.einsum("pk,pkf->pf", weights, planes[index]) @ matrix.T)
        return np.sqrt(total)

    def facet_response(self, frequencies: ArrayLike) -> np.ndarray:
        """(facet, freq): the response at the facets' centres."""
        frequencies = np.atleast_1d(frequencies)
        if not self:
            return np.ones((len(self._facets), len(frequencies)))
        total = np.zeros((len(self._facets), len(frequencies)))
        for power, chosen, share, matrix in self._mix(frequencies):
            total[:, chosen] += share * np.square(matrix @ np.sqrt(power.at_facets)).T
        return np.sqrt(total)

    def ratio(self, x: ArrayLike, y: ArrayLike, frequencies: ArrayLike) -> np.ndarray:
        """(point, freq): the response at each point over that at the centre of its facet; 1 off the image."""
        x, y, frequencies = np.atleast_1d(x, y, frequencies)
        if not self:
            return np.ones((len(x), len(frequencies)))
        column, row = np.floor([x + 0.5, y + 0.5]).astype(np.int64)
        owner = facets_at(self._facets, x, y)
        centres = np.maximum(self.facet_response(frequencies), self._floor)
        stepped = self._blended(centres, column, row, owner) if self._facets.blend else centres[owner]
        ratio = np.maximum(self.response(x, y, frequencies), self._floor)
        ratio[owner < 0] = stepped[owner < 0] = 1
        return np.divide(ratio, stepped, out=ratio)

    def response_image(self, box: Box, frequencies: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
        """(y, x) float32, at one frequency or as the weighted root mean square over several. Do not write to it."""
        if not self:
            return np.broadcast_to(np.float32(1), box.shape)
        rows = cubic_matrix(self._finest.y, np.arange(box.y0, box.y1))
        near, across = rows.any(0), self._across
        if across is None or across[0] != (box.x0, box.x1):  # an image's strips all need the same
            across = self._across = (box.x0, box.x1), cubic_matrix(self._finest.x, np.arange(box.x0, box.x1)).T
        image = rows[:, near] @ (self._mean(frequencies, weights)[0][near] @ across[1])
        return np.abs(image, out=image)

    @cached_property
    def _finest(self) -> BeamPower:
        return max(self._sets, key=lambda power: len(power.x) * len(power.y))

    def _mean(self, frequencies: ArrayLike, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        """The weighted rms response, float32: at the nodes of the finest grid, and at the facets' centres."""
        (frequencies, weights), finest = _normalised(frequencies, weights), self._finest
        if (key := frequencies.tobytes() + weights.tobytes()) not in self._means:
            coarse = np.zeros((len(finest.y), len(finest.x)))
            for power, chosen, share, matrix in self._mix(frequencies):
                planes = np.sqrt(power.smooth[...])
                planes = cubic_matrix(power.y, finest.y) @ planes @ cubic_matrix(power.x, finest.x).T
                mixing = matrix.T @ (matrix * (share * weights[chosen])[:, None])  # so no channel needs a plane
                coarse += (np.tensordot(mixing, planes, 1) * planes).sum(0)
            centres = np.sqrt(np.square(self.facet_response(frequencies)) @ weights, dtype=np.float32)
            self._means[key] = np.sqrt(np.maximum(coarse, 0), dtype=np.float32), centres
        return self._means[key]

    def ratio_image(self, box: Box, frequencies: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
        """(y, x) float32: `ratio` for every pixel of a box, averaged as in `response_image`. Do not write to it."""
        if not self:
            return np.broadcast_to(np.float32(1), box.shape)
        stepped = self._facets.stepped(box, np.maximum(self._mean(frequencies, weights)[1], self._floor), 0)
        image = self.response_image(box, frequencies, weights)
        np.maximum(image, np.float32(self._floor), out=image)
        if (outside := stepped == 0).any():
            image[outside] = stepped[outside] = 1
        return np.divide(image, stepped, out=image)

    def to_true_sky(self, model: Model) -> Model:
        """The sky that a run's model stands for."""
        if model.true_sky or not self:
            return replace(model, true_sky=True)
        return replace(self._scaled(model, self._divided), true_sky=True)

    def to_facets(self, model: Model) -> Model:
        """The inverse of `to_true_sky`, for a model on the facets' grid."""
        if not model.true_sky or not self:
            return replace(model, true_sky=False)
        return replace(self._scaled(model, self._multiplied), true_sky=False)

    def components_to_facets(self, sky: Components) -> Components:
        """True-sky components as prediction needs them. One that is off the image has a facet centred on itself."""
        return self._scaled_components(sky, np.multiply)

    def components_to_true_sky(self, sky: Components) -> Components:
        """The inverse of `components_to_facets`."""
        return self._scaled_components(sky, np.divide)

    def _scaled_components(self, sky: Components, operation: np.ufunc) -> Components:
        if not self or not len(sky):
            return sky
        grid = self._facets.grid
        l, m, n = grid.centre.lmn(convert_frame(sky.radec, sky.frame, grid.centre.frame)).T
        x, y = grid.xy(l, m)
        x = np.where(n > 0, x, -2)  # the far side of the sky projects onto the image too
        facets = self._facets
        if facets.beam_on_image and not any(box.empty for box in facets.boxes) and (facets_at(facets, x, y) < 0).any():
            log.warn("Sources off the image have no facets, and so get no beam. Give the model to tessellate's --sky.")
        return replace(
            sky,
            spectra=lambda frequencies: operation(sky.spectra(frequencies), self.ratio(x, y, frequencies)[:, None]),
            smooth=sky.smooth and self._ratio_is_smooth(x, y),
        )

    def _scaled(self, model: Model, operation: Callable[..., np.ndarray]) -> Model:
        """Each component times or over the ratio at its own centre."""
        sources = model.components
        flux = operation(sources.flux, sources.x, sources.y, model.frequencies)
        return replace(model, flux=flux) if model.sources is None else model.with_sources(replace(sources, flux=flux))

    def _multiplied(self, flux: np.ndarray, x: np.ndarray, y: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        return flux * self.ratio(x, y, frequencies)[:, None]

    def _divided(self, flux: np.ndarray, x: np.ndarray, y: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        flux = flux / self.ratio(x, y, frequencies)[:, None]
        if not self.lowest or not len(flux):
            return flux
        owner = facets_at(self._facets, x, y)
        response = np.minimum(self.response(x, y, frequencies), self.facet_response(frequencies)[owner])
        trusted = (response >= _TRUSTED * response.max(1, keepdims=True)) | (owner[:, None] < 0)
        return _across_nulls(flux, trusted, frequencies)

    def _ratio_is_smooth(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Whether a model's polynomial holds the ratio. It cannot where a null crosses a facet's centre."""
        known = np.unique(np.concatenate([power.frequencies for power in self._sets]))
        nodes, probes = model_frequencies(known, 1), np.geomspace(known[0], known[-1], 32)
        matrix, centres = interpolation_matrix(nodes, probes), self.facet_response(probes)
        for start in range(0, len(x), 4 * _POINTS_AT_ONCE):
            at = x[start : start + 4 * _POINTS_AT_ONCE], y[start : start + 4 * _POINTS_AT_ONCE]
            error = np.abs(self.ratio(*at, nodes) @ matrix.T - self.ratio(*at, probes))
            if np.max(error * centres[facets_at(self._facets, *at)]) > _SMOOTH_ENOUGH * self.peak:
                return False
        return True

    def _blended(self, centres: np.ndarray, x: np.ndarray, y: np.ndarray, owner: np.ndarray) -> np.ndarray:
        stepped = np.zeros((len(x), centres.shape[1]))
        for facet, own in enumerate(self._facets.boxes):
            grown = own.grown(self._facets.margin)
            near = np.flatnonzero((owner >= 0) & (grown.x0 <= x) & (x < grown.x1) & (grown.y0 <= y) & (y < grown.y1))
            if len(near) and not own.empty:
                box = Box(int(x[near].min()), int(x[near].max()) + 1, int(y[near].min()), int(y[near].max()) + 1)
                stepped[near] += (
                    self._facets.share(facet, box)[y[near] - box.y0, x[near] - box.x0, None] * centres[facet]
                )
        return stepped

    def _mix(self, frequencies: np.ndarray) -> Iterator[tuple[BeamPower, np.ndarray, np.ndarray, np.ndarray]]:
        """For each set: which of `frequencies` it serves, its share of each, and the matrix from its own to those.

        A frequency is served by the sets that cover it, or else by the nearest.
        """
        low, high = np.array([power.frequencies[[0, -1]] for power in self._sets]).T[:, :, None]
        distance = np.maximum(np.maximum(low - frequencies, frequencies - high), 0)
        serves = distance <= distance.min(0) + 1e-4 * frequencies  # Doppler tracking moves the same band a little
        shares = serves * np.array([power.samples for power in self._sets])[:, None]
        for power, share in zip(self._sets, shares / shares.sum(0)):
            if len(chosen := np.flatnonzero(share)):
                yield power, chosen, share[chosen], cubic_matrix(power.frequencies, frequencies[chosen])


def _across_nulls(flux: np.ndarray, trusted: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Spectra, (source, stokes, freq), that go on as power laws where they are not `trusted`, (source, freq).

    A beam shrinks with frequency, so the top of a wide band may not see a source that the bottom sees well. The data
    say nothing of its flux there, and a fit divided by almost nothing would spoil the whole polynomial.
    """
    logs, rows = np.log(frequencies), np.flatnonzero(~trusted.all(1))
    trusted, own = trusted[rows], flux[rows]
    first, last = trusted.argmax(1), len(logs) - 1 - trusted[:, ::-1].argmax(1)
    low, high = own[np.arange(len(rows)), :, first], own[np.arange(len(rows)), :, last]
    rise = np.log(np.divide(high, low, out=np.ones_like(low), where=low * high > 0))
    index = np.clip(rise / np.maximum(logs[last] - logs[first], 1e-9)[:, None], -_STEEPEST, _STEEPEST)
    nearest = np.where(trusted[:, None], np.abs(logs[:, None] - logs), np.inf).argmin(2)
    flux[rows] = np.take_along_axis(own, nearest[:, None], 2) * np.exp(
        index[..., None] * (logs - logs[nearest])[:, None]
    )
    return flux


def _normalised(frequencies: ArrayLike, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.atleast_1d(np.asarray(frequencies, float))
    weights = np.ones(len(frequencies)) if weights is None else np.atleast_1d(np.asarray(weights, float))
    return frequencies, weights / weights.sum()

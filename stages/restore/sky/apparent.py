"""How bright the true sky appears: times the primary beam at each position, and the gains of its facet."""

from dataclasses import replace

import numpy as np

from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Response
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.sky.placing import facets_at
from facetflow.stages.restore.views import View

_GAIN_DEGREE = 2  # of log gain in log frequency: a source list can follow a slope and a curve, but not a ripple


def flux_in_view(fitted: Model, view: View, response: Response, facets: Facets) -> np.ndarray:
    """(component, stokes) Jy: what each component of a run's inner model adds to the view's apparent dirty image."""
    sources, nodes = fitted.components, fitted.frequencies
    if not len(sources):
        return np.zeros(sources.flux.shape[:2])
    channels = np.clip(response.bands.frequencies, nodes[0], nodes[-1])
    by_node = response.apparent(evaluate_spectra(nodes, np.eye(len(nodes)), channels).T)
    by_facet = np.einsum("fb,fbn->fn", view.share, by_node)
    return np.einsum("psn,pn->ps", sources.flux, by_facet[facets_at(facets, sources.x, sources.y)])


def apparent_sky(sky: Model, response: Response, facets: Facets, beam: SmoothBeam) -> Model:
    """The true sky with each spectrum times the norm at its source. A source in a facet without data has no flux."""
    sources, nodes = sky.components, sky.frequencies
    amplitudes = _smooth_amplitudes(response, beam, nodes)
    if outliers := sky.outliers:  # the beam is known there only at their facets' centres
        norm = (amplitudes * beam.facet_response(nodes))[facets.outlier_at(outliers.x, outliers.y)]
        sky = replace(sky, outliers=replace(outliers, flux=outliers.flux * norm[:, None]))
    if not len(sources):
        return sky
    gains = amplitudes[facets_at(facets, sources.x, sources.y)]
    norm = gains * beam.response(sources.x, sources.y, nodes)
    return sky.with_sources(replace(sources, flux=sources.flux * norm[:, None]))


def _smooth_amplitudes(response: Response, beam: SmoothBeam, frequencies: np.ndarray) -> np.ndarray:
    """(facet, freq): the amplitude of each facet's solutions, without the beam, as a smooth function of frequency."""
    channels, middle = response.bands.frequencies, response.bands.mean_frequency
    amplitudes = np.zeros((len(response.weight), len(frequencies)))
    for facet, (weight, power, centre) in enumerate(
        zip(response.weight, response.power, beam.facet_response(channels))
    ):
        if (seen := (power > 0) & (centre > 0)).any():
            logs = np.log(channels[seen] / middle)
            values = np.log(np.sqrt(power[seen] / weight[seen]) / centre[seen])
            root = np.sqrt(weight[seen])
            basis = np.vander(logs, min(_GAIN_DEGREE + 1, len(np.unique(logs))))
            terms = np.linalg.lstsq(basis * root[:, None], values * root)[0]
            amplitudes[facet] = np.exp(np.polyval(terms, np.log(frequencies / middle).clip(logs.min(), logs.max())))
    return amplitudes

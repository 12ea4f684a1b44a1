"""The Stokes I of a model as a DicoModel, which holds only pixels, and spectra in the forms that `read.py` lists."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.dico.edges import at_an_edge, confined_weights
from facetflow.stages.core.sky.dico.plain_pickle import write_plain_pickle
from facetflow.stages.core.sky.dico.read import CENTRE_KEY
from facetflow.stages.core.sky.drawing import ModelPixels

MOST_PIXELS = 2_000_000  # DDFacet loops over them in Python, and our reader has its limit
# A source of so many times the noise or more is drawn for this share of the finest fringe, and so on fewer pixels.
_FRINGE_SHARES = {100: 1.0, 10: 0.7, 0: 0.3}
_LEAST_CONFINED = 3  # times the noise; a fainter source may be spread across the edge of its facet
_SAMPLES = 16  # frequencies at which spectra are fitted
_STEEPEST_INDEX = 5
_CORRECTING_INDICES = np.array([-2.0, 0.0, 2.0])
_CLOSE_FIT = 2e-3  # of a pixel's flux; a power law that is further off is corrected
_NEGLIGIBLE = 0.01  # of the noise; a smaller error is not corrected
_LEAST_SINGULAR_VALUE = 1e-4  # of the largest, so that the terms do not cancel beyond what single precision holds
_NOTABLE_MISFIT = 0.01

Settings = dict[str, dict[str, Any]]  # DDFacet's, by section and option
# What a kind of model keeps for each pixel, its other keys, and the spectra that it stands for.
_Fit = tuple[list[dict[str, Any]], dict[str, Any], np.ndarray]


def write_dico_model(
    path: Path, model: Model, facets: Facets, settings: Settings, reference: float, fringe: float, noise: float
) -> None:
    """Its kind is that of Deconv-Mode, since DDFacet goes on from no other; for the rarer modes it is SSD.

    `fringe` is the data's highest spatial frequency in cycles per pixel, and `noise` is the image's, in Jy/beam.
    """
    x, y, flux = _brightest(*_pixels(model, facets, fringe, noise), path)
    frequencies = np.geomspace(model.frequencies[0], model.frequencies[-1], _SAMPLES)
    spectra, mode = evaluate_spectra(model.frequencies, flux, frequencies), str(settings["Deconv"]["Mode"])
    kind = next((kind for kind in _KINDS if kind.lower() == mode.lower()), "SSD")
    values, keys, fitted = _KINDS[kind](spectra, frequencies / reference, settings, noise)
    if (misfit := np.linalg.norm(fitted - spectra)) > _NOTABLE_MISFIT * (size := np.linalg.norm(spectra)):
        log.warn(
            f"{path} is off the model by {misfit / size:.1%}, as the {kind} form has too few spectral terms for it. "
            "Use Deconv-Mode=SSD, or more terms."
        )
    grid = model.grid
    cell = float(f"{np.degrees(grid.cell) * 3600:.12g}")
    actual: Settings = {"Deconv": {"Mode": kind}, "RIME": {"PolMode": "I"}, "Image": {"Cell": cell}}
    settings = {section: options | actual.get(section, {}) for section, options in settings.items()}
    east = 2 * (grid.width // 2) - x
    keys |= {
        "Type": kind,
        "RefFreq": np.float64(reference),  # DDFacet divides lists by it
        "ModelShape": (settings["Freq"]["NBand"], 1, grid.width | 1, grid.height | 1),
        "GD": settings,
        CENTRE_KEY: (float(grid.centre.ra), float(grid.centre.dec), str(grid.centre.frame)),
        "Comp": dict(zip(zip(east.tolist(), y.tolist()), values)),
    }
    write_plain_pickle(path, keys)


def _pixels(model: Model, facets: Facets, fringe: float, noise: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and (pixel, freq) Jy."""
    sources, grid, nodes = model.components, model.grid, len(model.frequencies)
    flux = sources.flux[:, model.stokes.index("I")] if "I" in model.stokes else np.zeros((len(sources), nodes))
    parts, left = [(np.zeros(0, np.int64), np.zeros((0, nodes)))], flux.any(1)
    confined = left & (np.abs(flux).max(1) >= _LEAST_CONFINED * noise) & at_an_edge(sources, facets)
    for (indices, weights), spectrum in zip(confined_weights(sources.select(confined), facets, fringe), flux[confined]):
        parts.append((indices, np.outer(weights, spectrum)))
    left = left & ~confined
    for least, share in _FRINGE_SHARES.items():
        if (chosen := left & (np.abs(flux).max(1) >= least * noise)).any():
            parts += _drawn(ModelPixels(sources.select(chosen), grid, share * fringe), flux[chosen], grid)
            left = left & ~chosen
    indices, values = map(np.concatenate, zip(*parts))
    pixels, member = np.unique(indices, return_inverse=True)
    np.add.at(sums := np.zeros((len(pixels), nodes)), member, values)
    y, x = np.divmod(pixels, grid.width)
    seen = np.hypot(*grid.lm(x, y)) < 1
    return x[seen], y[seen], sums[seen]


def _drawn(picture: ModelPixels, flux: np.ndarray, grid: ImageGrid) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each strip, y * width + x of the pixels that have flux, and their spectra."""
    parts = []
    for strip, *planes in zip(grid.strips(), *(picture.strips(column) for column in flux.T)):
        lit = np.flatnonzero(np.any(planes, 0))
        parts.append((lit + strip.y0 * grid.width, np.column_stack([plane.ravel()[lit] for plane in planes])))
    return parts


def _brightest(x: np.ndarray, y: np.ndarray, flux: np.ndarray, path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(x) <= MOST_PIXELS:
        return x, y, flux
    faint, kept = np.split(np.argsort(np.abs(flux).max(1)), [len(x) - MOST_PIXELS])
    log.warn(
        f"{path} holds only the {MOST_PIXELS:,} brightest of the model's {len(x):,} pixels. "
        f"The others have {flux[faint].mean(1).sum():.3g} of its {flux.mean(1).sum():.3g} Jy."
    )
    return x[kept], y[kept], flux[kept]


def _power_laws(spectra: np.ndarray, ratios: np.ndarray, noise: float, terms: int) -> tuple[list[Any], np.ndarray]:
    """Each pixel's list starts with its best power law, as DDFacet's solver starts from the first alone.

    Where that is not close, as for a curved spectrum, three of fixed index follow. DDFacet predicts their sum.
    """
    logs = np.log(ratios)
    one_sign = (spectra > 0).all(1) | (spectra < 0).all(1)
    alphas = np.zeros(len(spectra))
    if (spread := np.var(logs)) > 0:
        alphas[one_sign] = np.log(np.abs(spectra[one_sign])) @ (logs - logs.mean()) / (spread * len(logs))
    shapes = ratios ** (alphas := alphas.clip(-_STEEPEST_INDEX, _STEEPEST_INDEX))[:, None]
    flux = (shapes * spectra).sum(1) / np.square(shapes).sum(1)
    rest = spectra - flux[:, None] * shapes
    corrections, corrected = _linear_fit(rest, ratios ** _CORRECTING_INDICES[:, None])
    is_off = np.abs(rest).max(1) > np.maximum(_CLOSE_FIT * np.abs(spectra).max(1), _NEGLIGIBLE * noise)
    laws = np.zeros((len(spectra), 1 + len(_CORRECTING_INDICES), terms), np.float32)
    laws[:, 0, 0], laws[:, 0, 1], laws[:, 1:, 0], laws[:, 1:, 1] = flux, alphas, corrections, _CORRECTING_INDICES
    values = [{"Vals": list(own if off else own[:1])} for own, off in zip(laws, is_off)]
    return values, spectra - rest + corrected * is_off[:, None]


def _ssd(spectra: np.ndarray, ratios: np.ndarray, settings: Settings, noise: float) -> _Fit:
    values, fitted = _power_laws(spectra, ratios, noise, 2)
    return values, {"SolveParam": ["S", "Alpha"]}, fitted


def _ssd2(spectra: np.ndarray, ratios: np.ndarray, settings: Settings, noise: float) -> _Fit:
    terms = max(2, settings["SSD2"]["PolyFreqOrder"])
    values, fitted = _power_laws(spectra, ratios, noise, terms)
    return values, {"SolveParam": [f"Poly{term}" for term in range(terms)]}, fitted


def _pursuit(spectra: np.ndarray, ratios: np.ndarray, settings: Settings, noise: float) -> _Fit:
    """DDFacet goes on with its own list of scales, so each index must have the place that it has there."""
    least, most, count = settings["HMP"]["Alpha"] if settings["Freq"]["NBand"] > 1 else (0, 0, 1)
    alphas = [0.0, *filter(None, np.linspace(least, most, int(count)).tolist())]
    sizes, axial_ratios = (np.atleast_1d(settings["HMP"][name]).tolist() for name in ("Scales", "Ratios"))
    shapes = 1 + sum(ratio not in ("", None, 1) for ratio in axial_ratios) * settings["HMP"]["NTheta"]
    places = 1 + sum(map(bool, sizes)) * shapes
    terms, fitted = _linear_fit(spectra, ratios ** np.array(alphas)[:, None])
    solutions = np.zeros((len(spectra), len(alphas) * places, 1), np.float32)
    solutions[:, ::places, 0] = terms
    point = {"ModelType": "Delta", "Scale": 0, "CodeTypeScale": 0, "SumFunc": 1.0, "ModelParams": (0, 0, 0)}
    values = [{"SolsArray": own, "SumWeights": np.ones(1, np.float32)} for own in solutions]
    return values, {"ListScales": [point | {"Alpha": alpha} for alpha in alphas for _ in range(places)]}, fitted


def _hogbom(spectra: np.ndarray, ratios: np.ndarray, settings: Settings, noise: float) -> _Fit:
    count = settings["Hogbom"]["PolyFitOrder"] if settings["Freq"]["NBand"] > 1 else 1
    terms, fitted = _linear_fit(spectra, ratios ** np.arange(count)[:, None])
    values = [{"SolsArray_I": own, "SumWeights": np.ones(1, np.float32)} for own in terms.astype(np.float32)]
    return values, {"ListScales": "Delta"}, fitted


_KINDS: dict[str, Callable[[np.ndarray, np.ndarray, Settings, float], _Fit]] = {
    "SSD": _ssd,
    "SSD2": _ssd2,
    "HMP": _pursuit,
    "Hogbom": _hogbom,
}


def _linear_fit(spectra: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(pixel, term) multiples of `basis`, (term, freq), and the spectra that they give."""
    terms = spectra @ np.linalg.pinv(basis, _LEAST_SINGULAR_VALUE)
    return terms, terms @ basis

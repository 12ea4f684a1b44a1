"""A model as makesourcedb text, with one patch for each direction."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import convert_frame
from facetflow.stages.core.parsing.sexagesimal import format_dec, format_ra
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime.files import atomic_path

_TOLERANCE = 2e-5  # of a component's highest flux in the band
_MOST_LOGARITHMIC_TERMS = 4
_MOST_TERMS = 16
_CHUNK = 20_000


def write_source_list(path: Path, model: Model, facets: Facets, frequency: float) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.writelines(f"{line}\n" for line in _lines(model, facets, frequency))


def _lines(model: Model, facets: Facets, frequency: float) -> Iterator[str]:
    grid = model.grid
    yield (
        "Format = Name, Type, Patch, Ra, Dec, I, Q, U, V, SpectralIndex, LogarithmicSI, "
        f"ReferenceFrequency='{float(frequency)!r}', MajorAxis, MinorAxis, Orientation"
    )
    if not len(model.x):  # DP3 refuses a list with no source
        x, y = np.array([grid.width // 2]), np.array([grid.height // 2])
        model = Model(grid, model.stokes, model.frequencies, x, y, np.zeros((1, *model.flux.shape[1:])), True)
        yield "# The model is empty. This source has no flux."
    _, first_facet, direction = np.unique(facets.directions, axis=0, return_index=True, return_inverse=True)
    patch = first_facet[direction.ravel()][facets.at(model.x, model.y)]  # a direction goes by its first facet
    used = np.unique(patch)
    is_split = np.bincount(direction.ravel())[direction.ravel()] > 1  # its facets then have numbers after its name
    given = [re.sub(r"_\d+$", "", facets.names[facet]) if is_split[facet] else facets.names[facet] for facet in used]
    names = dict(zip(used.tolist(), _patch_names(given)))
    for name, position in zip(names.values(), _positions(facets.directions[used], grid.centre.frame)):
        yield f", , {name}, {position}"
    order = np.argsort(patch, kind="stable")
    for start in range(0, len(order), _CHUNK):
        chosen = order[start : start + _CHUNK]
        part = Model(grid, model.stokes, model.frequencies, model.x[chosen], model.y[chosen], model.flux[chosen], True)
        positions = _positions(grid.centre.radec(np.stack(grid.lm(part.x, part.y), -1)), grid.centre.frame)
        for x, y, facet, position, spectrum in zip(
            part.x.tolist(), part.y.tolist(), patch[chosen].tolist(), positions, _spectra(part, frequency)
        ):
            yield f"x{x}y{y}, POINT, {names[facet]}, {position}, {spectrum}, , , ,"


def _patch_names(names: list[str]) -> list[str]:
    """Distinct, and free of the characters that mean something in the format or in DP3's patterns."""
    plain = [re.sub(r"[^A-Za-z0-9_.+-]+", "_", name).strip("_") for name in names]
    if all(plain) and len(set(plain)) == len(plain):
        return plain
    return [f"Patch_{number}_{name}".rstrip("_") for number, name in enumerate(plain)]


def _positions(radec: np.ndarray, frame: str) -> list[str]:
    """J2000, as `hh:mm:ss.s, +dd.mm.ss.s`, to a nanosecond of time and ten nanoarcseconds, which VLBI can use."""
    positions = convert_frame(radec, frame, "J2000").tolist()
    return [f"{format_ra(ra, 9)}, {format_dec(dec, 8, '.')}" for ra, dec in positions]


def _spectra(model: Model, frequency: float) -> Iterator[str]:
    """The fields from I to LogarithmicSI. The format has a spectrum for Stokes I alone."""
    stokes = np.zeros((len(model.x), 4))
    stokes[:, ["IQUV".index(letter) for letter in model.stokes]] = model.at(np.array([frequency]))[..., 0]
    terms: list[list[float]] = [[] for _ in stokes]
    logarithmic = np.ones(len(stokes), bool)
    if "I" in model.stokes and len(model.frequencies) > 1:
        low, high = model.frequencies[[0, -1]]
        samples = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 2 * _MOST_TERMS))) / 2
        terms, logarithmic = fit_terms(samples / frequency, model.at(samples)[:, 0], stokes[:, 0])
    for fluxes, values, is_log in zip(stokes.tolist(), terms, logarithmic.tolist()):
        listed = ",".join(f"{value:.10g}" for value in values)
        yield "{:.9g}, {:.9g}, {:.9g}, {:.9g}, ".format(*fluxes) + f"[{listed}], {'true' if is_log else 'false'}"


def fit_terms(ratios: np.ndarray, flux: np.ndarray, reference: np.ndarray) -> tuple[list[list[float]], np.ndarray]:
    """The fewest spectral terms that give each `flux`, (component, frequency), and whether they are logarithmic.

    `ratios` are the frequencies over the reference one, at which the fluxes are `reference`. A spectrum that changes
    sign, or is far from a power law, gets the ordinary polynomial.
    """
    terms: list[list[float]] = [[] for _ in flux]
    logarithmic, left = np.ones(len(flux), bool), np.abs(flux).max(1) > 0
    one_sign = (flux * reference[:, None] > 0).all(1)
    trials = [(True, count) for count in range(1, _MOST_LOGARITHMIC_TERMS + 1)]
    for is_log, count in trials + [(False, count) for count in range(1, _MOST_TERMS + 1)]:
        rows = np.flatnonzero(left & one_sign if is_log else left)
        wanted, base = flux[rows], reference[rows, None]
        variable = np.log10(ratios) if is_log else ratios - 1
        scale, powers = np.abs(variable).max(), np.arange(1, count + 1)
        basis = (variable[:, None] / scale) ** powers
        fitted = (np.log10(wanted / base) if is_log else wanted - base) @ np.linalg.pinv(basis).T
        found = base * 10 ** (fitted @ basis.T) if is_log else base + fitted @ basis.T
        good = (np.abs(found - wanted).max(1) <= _TOLERANCE * np.abs(wanted).max(1)) | (count == _MOST_TERMS)
        for row, values in zip(rows[good].tolist(), (fitted[good] / scale**powers).tolist()):
            terms[row] = values
        logarithmic[rows[good]], left[rows[good]] = is_log, False
    return terms, logarithmic

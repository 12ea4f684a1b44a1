"""A model as makesourcedb text, with one patch for each direction.

With r the frequency over the reference one, a line's Stokes I is I 10^(c1 log r + c2 log^2 r + ...), in base 10, if
LogarithmicSI is true, and otherwise I + c1 (r - 1) + c2 (r - 1)^2 + ...
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.ellipses import mapped_shapes
from facetflow.stages.core.maths.geometry import ImageGrid, convert_frame, unit_vectors
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.runtime.files import atomic_path
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.core.sky.placing import owners_with_outliers

# How closely a spectrum is matched, as a part of its highest flux in the band.
TRUE_TOLERANCE = 2e-5  # a prediction from the list is then as good as the gridder's
APPARENT_TOLERANCE = 1e-3  # the mean beam is known no better
_MOST_LOGARITHMIC_TERMS = 4
_MOST_TERMS = 16
_CHUNK = 5000
_MOST_THREADS = 4  # the fits share out, but the text is made under Python's lock


def write_source_list(
    path: Path, model: Model, facets: Facets, frequency: float, tolerance: float = TRUE_TOLERANCE, threads: int = 1
) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.writelines(f"{line}\n" for line in _lines(model, facets, frequency, tolerance, threads))


def _lines(model: Model, facets: Facets, frequency: float, tolerance: float, threads: int) -> Iterator[str]:
    grid, sources = model.grid, _merged(model.whole_sky)
    has_gaussians = sources.shapes.any()
    yield (
        "Format = Name, Type, Patch, Ra, Dec, I, Q, U, V, SpectralIndex, LogarithmicSI, "
        f"ReferenceFrequency='{float(frequency)!r}', MajorAxis, MinorAxis, Orientation"
        + (", OrientationIsAbsolute='true'" if has_gaussians else "")
    )
    if model.stokes != "I":
        yield "# Q, U and V are those at the reference frequency. Their spectra are in model.h5."
    if not len(sources):  # DP3 refuses a list with no source
        x, y = np.array([grid.width // 2]), np.array([grid.height // 2])
        sources = Sources.points(x, y, np.zeros((1, *model.flux.shape[1:])))
        yield "# The model is empty. This source has no flux."
    _, first_facet, direction = np.unique(facets.directions, axis=0, return_index=True, return_inverse=True)
    # A direction goes by its first facet.
    patch = first_facet[direction.ravel()][owners_with_outliers(facets, sources.x, sources.y)]
    used = np.unique(patch)
    is_split = np.bincount(direction.ravel())[direction.ravel()] > 1  # its facets then have numbers after its name
    given = [re.sub(r"_\d+$", "", facets.names[facet]) if is_split[facet] else facets.names[facet] for facet in used]
    names = dict(zip(used.tolist(), _patch_names(given)))
    for name, position in zip(names.values(), _positions(facets.directions[used], grid.centre.frame)):
        yield f", , {name}, {position}"
    order, labels = np.argsort(patch, kind="stable"), _source_names(sources)

    def chunk(start: int) -> str:
        chosen = order[start : start + _CHUNK]
        part, lines = sources.select(chosen), []
        positions = _positions(grid.centre.radec(np.stack(grid.lm(part.x, part.y), -1)), grid.centre.frame)
        spectra = _spectra(part.flux, model, frequency, tolerance)
        for index, facet, position, spectrum, shape in zip(
            chosen.tolist(), patch[chosen].tolist(), positions, spectra, _sky_shapes(part, grid).tolist()
        ):
            kind, size = ("GAUSSIAN", "{:.9g}, {:.9g}, {:.9g}".format(*shape)) if shape[0] else ("POINT", ", ,")
            ending = (", true" if shape[0] else " ,") if has_gaussians else ""
            lines.append(f"{labels[index]}, {kind}, {names[facet]}, {position}, {spectrum}, , {size}{ending}")
        return "\n".join(lines)

    yield from ordered_map(chunk, range(0, len(order), _CHUNK), min(threads, _MOST_THREADS))


def _merged(sources: Sources) -> Sources:
    """One source for each position and shape, sorted by row. Those without flux are left out."""
    shapes = np.where(sources.shapes[:, :2].any(1, keepdims=True), sources.shapes, 0)
    keys = np.column_stack([sources.y, sources.x, shapes])
    _, first, member = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    flux = np.zeros((len(first), *sources.flux.shape[1:]))
    np.add.at(flux, member.ravel(), sources.flux)
    return replace(sources.select(first), shapes=shapes[first], flux=flux).select(np.flatnonzero(flux.any((1, 2))))


def _source_names(sources: Sources) -> list[str]:
    """After the nearest pixel, as x12y34. Further sources in that pixel are x12y34_1, and so on."""
    names, seen = [], dict[str, int]()
    for x, y in np.floor([sources.x + 0.5, sources.y + 0.5]).astype(int).T.tolist():
        name = f"x{x}y{y}"
        seen[name] = earlier = seen.get(name, -1) + 1
        names.append(f"{name}_{earlier}" if earlier else name)
    return names


def _sky_shapes(sources: Sources, grid: ImageGrid) -> np.ndarray:
    """(source, 3): true FWHMs in arcseconds, and degrees from the J2000 north at the source through east.

    The image foreshortens a source far from its centre, and its columns do not point north there.
    """
    shapes, wide = np.zeros((len(sources), 3)), sources.shapes[:, :2].any(1)
    if not wide.any():
        return shapes

    def in_j2000(lm: np.ndarray) -> np.ndarray:
        return convert_frame(grid.centre.radec(lm), grid.centre.frame, "J2000")

    lm = np.stack(grid.lm(sources.x[wide], sources.y[wide]), -1)
    radec = in_j2000(lm)
    east = np.stack([-np.sin(radec[:, 0]), np.cos(radec[:, 0]), np.zeros(len(lm))], -1)
    axes = np.stack([east, np.cross(unit_vectors(radec), east)], 1)
    in_image = sources.shapes[wide] * [grid.cell, grid.cell, 1]
    on_sky = mapped_shapes(in_image, lm, lambda near: np.einsum("sak,sk->sa", axes, unit_vectors(in_j2000(near))))
    shapes[wide] = np.degrees(on_sky) * [3600, 3600, 1]
    return shapes


def _patch_names(names: list[str]) -> list[str]:
    """Distinct, and free of the characters that mean something in the format or in DP3's patterns."""
    plain = [re.sub(r"[^A-Za-z0-9_.+-]+", "_", name).strip("_") for name in names]
    if all(plain) and len(set(plain)) == len(plain):
        return plain
    return [f"Patch_{number}_{name}".rstrip("_") for number, name in enumerate(plain)]


def _positions(radec: np.ndarray, frame: str) -> list[str]:
    """J2000, as `hh:mm:ss.s, +dd.mm.ss.s`, to a nanosecond of time and ten nanoarcseconds, which VLBI can use."""
    ra, dec = np.degrees(convert_frame(radec, frame, "J2000")).T
    time = np.rint(ra * 240 * 10**9).astype(np.int64) % (86400 * 10**9)
    arc = np.rint(dec * 3600 * 10**8).astype(np.int64)
    columns = *_sexagesimal(time, 10**9), np.where(arc < 0, "-", "+").tolist(), *_sexagesimal(np.abs(arc), 10**8)
    return list(map("%02d:%02d:%02d.%09d, %s%02d.%02d.%02d.%08d".__mod__, zip(*columns)))


def _sexagesimal(count: np.ndarray, in_a_second: int) -> list[list[int]]:
    """Hours or degrees, minutes, seconds, and the rest."""
    seconds, rest = np.divmod(count, in_a_second)
    return [part.tolist() for part in (seconds // 3600, seconds // 60 % 60, seconds % 60, rest)]


def _spectra(flux: np.ndarray, model: Model, frequency: float, tolerance: float) -> list[str]:
    """The fields from I to LogarithmicSI, for `flux`, (source, stokes, freq). Only Stokes I can have a spectrum."""
    stokes = np.zeros((len(flux), 4))
    at_reference = evaluate_spectra(model.frequencies, flux, np.array([frequency]))[..., 0]
    stokes[:, ["IQUV".index(letter) for letter in model.stokes]] = at_reference
    terms: list[list[float]] = [[] for _ in stokes]
    logarithmic = np.ones(len(stokes), bool)
    if "I" in model.stokes and len(model.frequencies) > 1:
        low, high = model.frequencies[[0, -1]]
        samples = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 2 * _MOST_TERMS))) / 2
        sampled = evaluate_spectra(model.frequencies, flux[:, 0], samples)
        terms, logarithmic = fit_terms(samples / frequency, sampled, stokes[:, 0], tolerance)
    formats = [f"%.9g, %.9g, %.9g, %.9g, [{','.join(['%.10g'] * count)}], %s" for count in range(_MOST_TERMS + 1)]
    laws = np.where(logarithmic, "true", "false").tolist()
    return [formats[len(own)] % (*fluxes, *own, law) for fluxes, own, law in zip(stokes.tolist(), terms, laws)]


def fit_terms(
    ratios: np.ndarray, flux: np.ndarray, reference: np.ndarray, tolerance: float
) -> tuple[list[list[float]], np.ndarray]:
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
        good = (np.abs(found - wanted).max(1) <= tolerance * np.abs(wanted).max(1)) | (count == _MOST_TERMS)
        for row, values in zip(rows[good].tolist(), (fitted[good] / scale**powers).tolist()):
            terms[row] = values
        logarithmic[rows[good]], left[rows[good]] = is_log, False
    return terms, logarithmic

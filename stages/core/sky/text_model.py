"""Sky models in makesourcedb text, with the meaning that DP3 gives each column."""

import difflib
import math
import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, Direction, convert_frame
from facetflow.stages.core.options import kinds
from facetflow.stages.core.parsing.positions import parse_position
from facetflow.stages.core.parsing.text import line_error, parse_number, read_text, shown
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.statistics import record_statistic
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.gaussians import projected_shapes
from facetflow.stages.core.sky.text_rows import parse_table

LARGEST_SKY_TEXT = 128 << 20  # bytes: about a million sources
MOST_TERMS = 16

_ARCSEC = math.radians(1 / 3600)
_SOURCE_NUMBERS = 15  # that `_source` gives
_BRIGHTEST_SOURCE = 1e5  # Jy; Cassiopeia A stays under this at any frequency
_OUTLIER_FACTOR = 1e4  # over the median source
_BOOLEAN = kinds.boolean()
_COLUMNS = (
    *("name", "type", "patch", "category", "dummy", "reftype", "ra", "dec", "i", "q", "u", "v"),
    *("spectralindex", "logarithmicsi", "referencefrequency", "referencewavelength"),
    *("majoraxis", "minoraxis", "orientation", "orientationisabsolute"),
    *("rotationmeasure", "polarizedfraction", "polarizationangle"),
)


@dataclass(frozen=True)
class _Spectra:
    """Only I follows the spectral terms. Q and U are constant, or a rotating fraction of I; V is constant."""

    path: Path
    lines: np.ndarray  # (source,)
    flux: np.ndarray  # (source, 1 or 4) at the reference frequency
    reference: np.ndarray  # (source,) Hz
    logarithmic: np.ndarray  # (source,) bool
    terms: np.ndarray  # (source, term)
    rotation: np.ndarray  # (source, 3): polarised fraction, angle at zero wavelength, rotation measure

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        frequencies = np.asarray(frequencies, float)
        ratio, logarithmic = frequencies / self.reference[:, None], self.logarithmic[:, None]
        result = np.repeat(self.flux[:, :, None], len(frequencies), 2)
        with np.errstate(all="ignore"):
            variable = np.where(logarithmic, np.log10(ratio), ratio - 1)
            series = np.zeros_like(variable)
            for term in self.terms.T[::-1]:
                series = (series + term[:, None]) * variable
            result[:, 0] = np.where(logarithmic, result[:, 0] * 10**series, result[:, 0] + series)
            if (rotated := self.rotation[:, 0] != 0).any():
                fraction, angle, measure = self.rotation[rotated].T[..., None]
                turn = 2 * (angle + measure * (SPEED_OF_LIGHT / frequencies) ** 2)
                linear = result[rotated, 0] * fraction * np.exp(1j * turn)
                result[rotated, 1], result[rotated, 2] = linear.real, linear.imag
        if (wild := ~(np.abs(result) < 1e30).all((1, 2))).any():
            reason = "the flux overflows at the data's frequencies. Check SpectralIndex and ReferenceFrequency"
            raise line_error(self.path, self.lines[wild][0], reason)
        return result


def read_text_model(path: Path, centre: Direction) -> Components:
    table = parse_table(read_text(path, "sky model", LARGEST_SKY_TEXT), path)
    _check_columns(table.columns, path)
    numbers, lines, terms, counts = array("d"), array("q"), array("d"), array("q")
    untyped = []
    for line, row in table.rows:
        if is_patch(row):
            continue
        try:
            own_terms = _spectral_terms(row)
            numbers.extend(_source(row, own_terms))
            if not row.get("type") and _number(row, "MajorAxis"):
                untyped.append(line)
        except ValueError as error:
            raise line_error(path, line, error) from None
        terms.extend(own_terms)
        counts.append(len(own_terms))
        lines.append(line)
    if not lines:
        raise InputError(f"{path} lists no source. Check that it is the right file.")
    sources = np.reshape(numbers, (len(lines), -1))
    radec, flux, law, rotation, shapes, absolute = np.split(sources, [2, 6, 8, 11, 14], 1)
    padded = np.zeros((len(lines), max(counts)))
    padded[np.arange(max(counts)) < np.array(counts)[:, None]] = terms
    _report_oddities(path, np.array(lines), flux, np.hstack([sources, padded]), untyped)
    stokes = "IQUV" if flux[:, 1:].any() or rotation[:, 0].any() else "I"
    spectra = _Spectra(path, np.array(lines), flux[:, : len(stokes)], law[:, 0], law[:, 1] != 0, padded, rotation)
    projected, depths = projected_shapes(radec, shapes, absolute[:, 0] != 0, centre)
    return Components(
        convert_frame(radec, "J2000", centre.frame),
        centre.frame,
        stokes,
        spectra,
        projected if shapes.any() else None,
        smooth=not (rotation[:, 0] * rotation[:, 2]).any(),
        depths=depths if depths.any() else None,
    )


def _report_oddities(path: Path, lines: np.ndarray, flux: np.ndarray, numbers: np.ndarray, untyped: list[int]) -> None:
    """`flux` is (source, 4), and `numbers` holds all that describes each source."""

    def record(chosen: np.ndarray, what: str, advice: str, warn: bool = True) -> None:
        if len(chosen):
            where = f"line{'s' * (len(chosen) > 1)} {', '.join(map(str, chosen[:5]))}{', ...' * (len(chosen) > 5)}"
            record_statistic(f"the sources of {path} {what}", len(chosen) / len(lines), where, advice, warn=warn)

    advice = "They are points, as they are to DP3. Give them the Type GAUSSIAN if they have that size."
    record(np.array(untyped), "have a MajorAxis but no Type", advice)
    dark = ~flux.any(1) & ~numbers[:, _SOURCE_NUMBERS:].any(1)
    record(lines[dark], "have no flux", "They add nothing to the model.", warn=bool(dark.all()))
    size = abs(flux[:, 0])
    wild = size > max(_BRIGHTEST_SOURCE, _OUTLIER_FACTOR * np.sort(size)[(len(size) - 1) // 2])
    record(
        lines[wild], f"are outliers, of up to {size.max():.3g} Jy", "Unless that is the Sun, correct or remove them."
    )
    first = np.unique(np.ascontiguousarray(numbers).view(f"V{numbers[0].nbytes}"), return_index=True)[1]
    repeats = np.setdiff1d(lines[~dark], lines[first])
    # Lists of CLEAN components may repeat a few; a file that was joined to itself repeats half.
    advice = "Their flux counts each time. Remove them unless that is meant."
    record(repeats, "repeat an earlier one exactly", advice, warn=3 * len(repeats) >= len(lines))


def _check_columns(columns: tuple[str, ...], path: Path) -> None:
    """To ignore a misspelt column would change the sky, so only one that resembles no absent column is ignored."""
    unknown = [name for name in columns if name not in _COLUMNS]
    absent = [name for name in _COLUMNS if name not in columns]
    for name in unknown[:100]:
        if near := difflib.get_close_matches(name[:100], absent, 1, 0.75):
            raise InputError(f"{path}: the header's column {shown(name)} is not known. Did you mean {near[0]}?")
    if unknown:
        log.warn(f"{path}: these columns are not known, and are ignored: {shown(unknown)}.")


def is_patch(row: dict[str, str]) -> bool:
    return bool(row.get("patch")) and not (row.get("name") or row.get("type") or row.get("i", "").strip("0."))


def row_position(row: dict[str, str]) -> tuple[float, float]:
    return parse_position(row.get("ra", ""), row.get("dec", ""), bare_degrees=False)


def _source(row: dict[str, str], terms: list[float]) -> list[float]:
    """RA, Dec; I, Q, U, V; reference frequency, logarithmic; the rotation; the shape; absolute orientation."""
    kind, has_terms = (row.get("type") or "point").lower(), any(terms)
    if (row.get("reftype") or "J2000").upper() not in ("J2000", "ICRS"):
        raise ValueError(f"RefType is {shown(row['reftype'])}, but positions must be J2000")
    if kind not in ("point", "gaussian"):
        raise ValueError(f"Type is {shown(row['type'])}, but only POINT and GAUSSIAN can be predicted")
    position = row_position(row)
    flux = [parse_number(row["i"], "I"), _number(row, "Q"), _number(row, "U"), _number(row, "V")]
    reference = _number(row, "ReferenceFrequency")
    if has_terms and reference < 1e5:
        raise ValueError(f"a SpectralIndex needs a ReferenceFrequency in Hz, but found {reference or 'none'}")
    shape = [0.0, 0.0, 0.0]
    if kind == "gaussian":
        if not (row.get("majoraxis") and row.get("minoraxis")):
            raise ValueError("a GAUSSIAN needs a MajorAxis and a MinorAxis, in arcseconds")
        axes = [_number(row, "MajorAxis") * _ARCSEC, _number(row, "MinorAxis") * _ARCSEC]
        if not 0 <= min(axes) <= max(axes) <= math.pi:
            raise ValueError("MajorAxis and MinorAxis must be from 0 to 180 degrees, written in arcseconds")
        shape = [*axes, math.radians(_number(row, "Orientation"))]
    law = [reference if has_terms else 1.0, _flag(row, "LogarithmicSI", True)]
    return [
        *position,
        *flux,
        *law,
        *_rotation(row, flux, reference, terms),
        *shape,
        _flag(row, "OrientationIsAbsolute", False),
    ]


def _rotation(row: dict[str, str], flux: list[float], reference: float, terms: list[float]) -> list[float]:
    """The polarised fraction, the angle at zero wavelength and the rotation measure; zeros if Q and U are constant."""
    measure, fraction = _number(row, "RotationMeasure"), _number(row, "PolarizedFraction")
    wavelength, (i, q, u, _) = _number(row, "ReferenceWavelength"), flux
    if fraction and (q or u or wavelength):
        raise ValueError("PolarizedFraction holds at zero wavelength, and excludes Q, U and ReferenceWavelength")
    if fraction:
        return [fraction, _number(row, "PolarizationAngle"), measure]
    # To DP3 even a RotationMeasure of 0 makes Q and U follow I.
    if not row.get("rotationmeasure") or not (q or u) or not (measure or (i and any(terms))):
        return [0.0, 0.0, 0.0]
    wavelength = wavelength or (SPEED_OF_LIGHT / reference if reference > 0 else 0)
    if wavelength <= 0 or not i:
        raise ValueError("a RotationMeasure with Q and U needs an I, and the ReferenceFrequency at which they hold")
    if any(terms):  # DP3 takes I to that wavelength by the logarithmic law, whatever LogarithmicSI says
        decades = math.log10(SPEED_OF_LIGHT / reference) - math.log10(wavelength)
        exponent = sum(term * decades ** (order + 1) for order, term in enumerate(terms))
        if not abs(exponent) < 30:
            raise ValueError("the flux overflows at the ReferenceWavelength, which is in metres")
        i = i * 10**exponent or i
    return [math.hypot(q, u) / i, math.atan2(u, q) / 2 - measure * wavelength * wavelength, measure]


def _spectral_terms(row: dict[str, str]) -> list[float]:
    text = row.get("spectralindex", "")
    if text.startswith("[") != text.endswith("]"):
        raise ValueError(f"SpectralIndex is {shown(text)}, but expected a list such as [-0.7, 0.1]")
    words = re.findall(r"[^\s,;]+", text.removeprefix("[").removesuffix("]"))
    if len(words) > MOST_TERMS:
        raise ValueError(f"SpectralIndex has {len(words)} terms, and at most {MOST_TERMS} are allowed")
    return [parse_number(word, "SpectralIndex") for word in words]


def _number(row: dict[str, str], column: str) -> float:
    return parse_number(text, column) if (text := row.get(column.lower())) else 0.0


def _flag(row: dict[str, str], column: str, default: bool) -> bool:
    try:
        return _BOOLEAN.parse(text) if (text := row.get(column.lower())) else default
    except ValueError as error:
        raise ValueError(f"{column} is {shown(text)}, but {error}") from None

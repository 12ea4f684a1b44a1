"""A DicoModel as points on its pixels.

Its first axis grows eastward and its second northward, from the centre at pixel N // 2. With r the frequency over
`RefFreq`, the numbers c that each kind of model holds for a pixel mean:

    SSD            c0 r^c1, summed over a list
    SSD2, SSD3     c0 exp(c1 ln r + c2 ln^2 r + ...)
    HMP            the sum of ck r^(alpha k), each on the pixel or spread by a stamp
    Hogbom, WSCMS  c0 + c1 r + c2 r^2 + ..., for WSCMS also spread by a stamp
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.parsing.positions import parse_position
from facetflow.stages.core.parsing.text import shown
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.dico.plain_pickle import Array, read_plain_pickle

CENTRE_KEY = "PhaseCentre"  # our own: RA and Dec in radians, and their frame. DDFacet keeps the key, and ignores it.
_LONGEST_SIDE = 200_000
_MOST_NUMBERS = 1 << 28  # over all pixels
_MOST_STAMP_PIXELS = 1 << 31  # over all components
_PIECE = 1 << 22  # numbers that are spread at once
_STAMP_FLOOR = 1e-7  # of its peak. A stamp is as large as the PSF, however narrow its Gaussian is.
_LARGEST_EXPONENT = 10  # as DDFacet has it for SSD3
_WILDEST_EXPONENT = 50  # for the other kinds, only to keep the spectra finite


class _Unsuitable(Exception):
    pass


@dataclass(frozen=True)
class _Pixels:
    xy: np.ndarray  # (pixel, 2); one may be listed several times
    numbers: np.ndarray  # (pixel, stokes, term)
    spectra: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the numbers and r: (pixel, stokes, freq)
    stokes: str = "I"


def read_dico_model(path: Path, centre: Direction, centre_is_moved: bool) -> Components:
    """DDFacet does not store the position of the image, so `centre` serves unless the file gives one."""
    model = read_plain_pickle(path)
    try:
        with np.errstate(all="ignore"):
            stated = _stated_centre(model)
            components = _components(model, stated or centre)
    except _Unsuitable as error:
        raise InputError(f"{path} {error}. Give that run's FITS model instead.") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        found = f"it has no {shown(error.args[0])}" if isinstance(error, KeyError) else "a value has the wrong form"
        raise InputError(f"{path} is a pickle, but not a whole DicoModel: {found}. Check the path.") from None
    if centre_is_moved and not stated:
        log.warn(
            f"{path} does not say where its image was, and is put round image.centre. "
            "If DDFacet imaged the data's own phase centre, leave image.centre out, or give that run's FITS model."
        )
    return components


def _components(model: dict[str, Any], centre: Direction) -> Components:
    kind, reference, image = _text(model["Type"]), float(model["RefFreq"]), model["GD"]["Image"]
    if kind not in _KINDS:
        raise _Unsuitable(f"is a DicoModel of the type {shown(kind)}, but only {', '.join(_KINDS)} can be read")
    if image.get("ImageCenterRADEC") or image.get("MultiFieldFile"):
        raise _Unsuitable("is of an image away from its phase centre, which cannot be read")
    shape = _numbers(model["ModelShape"]).reshape(4)[2:]
    cell = np.radians(_numbers(image["Cell"]).ravel() * np.ones(2) / 3600)
    if not (1 <= reference < 1e16 and ((shape >= 1) & (shape <= _LONGEST_SIDE) & (cell > 1e-15) & (cell < 1)).all()):
        raise _Unsuitable("has an impossible size, cell or reference frequency")
    shape = shape.astype(np.int64)
    pixels = _KINDS[kind](model, shape)
    if not (np.abs(pixels.numbers) < 1e30).all():
        raise _Unsuitable("has components that are not finite")
    lit = pixels.numbers.any((1, 2))
    lm, numbers = (_on_image(pixels.xy, shape)[lit] - shape // 2) * cell, pixels.numbers[lit]
    if (np.hypot(*lm.T) >= 1).any():
        raise _Unsuitable("has components beyond the horizon")
    spectra = pixels.spectra
    grid = ImageGrid(int(shape[0]) | 1, int(shape[1]) | 1, float(cell[0]), centre) if cell[0] == cell[1] else None
    return Components(
        centre.radec(lm),
        centre.frame,
        pixels.stokes,
        lambda frequencies: spectra(numbers, np.asarray(frequencies) / reference),
        grid=grid,
    )


def _stated_centre(model: dict[str, Any]) -> Direction | None:
    given = model["GD"]["Image"].get("PhaseCenterRADEC")
    if CENTRE_KEY in model:
        ra, dec, frame = model[CENTRE_KEY]
        if not (abs(ra) < 7 and abs(dec) <= math.pi / 2 and frame in ("J2000", "ICRS", "B1950")):
            raise ValueError
        return Direction(ra, dec, frame)
    if isinstance(given, list | tuple) and given:
        ra, dec = map(_text, given)
        return Direction(*parse_position(ra, dec, bare_degrees=False))
    return None


def _power_laws(model: dict[str, Any], shape: np.ndarray) -> _Pixels:
    xy, columns = _solved(model)
    return _Pixels(xy, _terms(columns["S"], columns.get("Alpha", 0 * columns["S"])), _log_polynomial)


def _log_polynomials(model: dict[str, Any], shape: np.ndarray) -> _Pixels:
    xy, columns = _solved(model)
    return _Pixels(xy, _terms(*(columns[f"Poly{term}"] for term in range(len(columns)))), _log_polynomial)


def _solved(model: dict[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The pixels of an SSD model, and their values by the name of the parameter."""
    names, components = [_text(name) for name in model["SolveParam"]], model.get("Comp", {})
    counts = [len(component["Vals"]) for component in components.values()]
    _require_few(8 * sum(counts) * len(names))
    values = _rows([one for component in components.values() for one in component["Vals"]], len(names))
    columns = dict(zip(names, values.T))
    if columns.pop("GSig", np.zeros(1)).any():
        raise _Unsuitable("has Gaussian pixels (GSig), which cannot be read")
    return np.repeat(_positions(list(components)), counts, 0), columns


def _log_polynomial_images(model: dict[str, Any], shape: np.ndarray) -> _Pixels:
    if not model.get("Comp"):
        return _Pixels(_positions([]), np.zeros((0, 1, 1)), _log_polynomial)
    planes = model["Comp"]["Vals"].values.reshape(-1, *shape)
    x, y = np.nonzero(planes[0])
    numbers = _terms(*planes[:, x, y].astype(float, casting="same_kind"))
    return _Pixels(np.column_stack([x, y]), numbers, partial(_log_polynomial, limit=_LARGEST_EXPONENT))


def _pursuit(model: dict[str, Any], shape: np.ndarray) -> _Pixels:
    components, scales, stokes = model.get("Comp", {}), model["ListScales"], _stokes(model)
    flux = _rows([one["SolsArray"] for one in components.values()], len(scales) * len(stokes))
    flux, xy = flux.reshape(len(components), len(scales), len(stokes)), _positions(list(components))
    alphas, term_of = np.unique([float(scale["Alpha"]) for scale in scales], return_inverse=True)
    if len(alphas) > 256 or not (np.abs(alphas) <= 20).all():
        raise _Unsuitable("has impossible spectral indices")
    alike = defaultdict(list)  # the scales that differ only in their spectrum
    for index, scale in enumerate(scales):
        is_point = _text(scale["ModelType"]) == "Delta"
        alike[None if is_point else (float(scale["Scale"]), *_numbers(scale["ModelParams"]).reshape(3))].append(index)

    def groups() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for size, members in alike.items():
            used = np.flatnonzero(flux[:, members].any((1, 2)))
            numbers = np.einsum("pks,kt->pst", flux[used][:, members], np.eye(len(alphas))[term_of[members]])
            yield xy[used], numbers, np.ones((1, 1)) if size is None else _numbers(scales[members[0]]["Model"])

    spread = _spread(groups(), shape, (len(stokes), len(alphas)))
    return _Pixels(*spread, lambda numbers, ratios: numbers @ ratios ** alphas[:, None], stokes)


def _hogbom(model: dict[str, Any], shape: np.ndarray) -> _Pixels:
    """Early releases have one array of (term, stokes); later ones have an array for each Stokes parameter."""
    components = model.get("Comp", {})
    arrays = [
        (row, name, values)
        for row, component in enumerate(components.values())
        for name in ("SolsArray", *(f"SolsArray_{letter}" for letter in "IQUV"))
        if (values := component.get(name)) is not None
    ]
    if any(name[-1] in "QU" or (name == "SolsArray" and _stokes(model) != "I") for _, name, _ in arrays):
        raise _Unsuitable("is a polarised Hogbom model, whose spectra cannot be read")
    stokes = "IV" if any(name[-1] == "V" for _, name, _ in arrays) else "I"
    terms = max((values.values.size for *_, values in arrays), default=1)
    _require_few(len(components) * len(stokes) * terms)
    numbers = np.zeros((len(components), len(stokes), terms))
    for row, name, values in arrays:
        numbers[row, int(name[-1] == "V"), : values.values.size] = _numbers(values).ravel()
    return _Pixels(_positions(list(components)), numbers, _polynomial, stokes)


def _multiscale(model: dict[str, Any], shape: np.ndarray) -> _Pixels:
    by_scale = model.get("Comp", {})
    _require_few(64 * sum(map(len, by_scale.values())))
    listed = {
        scale: {key: one["SolsArray"] for key, one in components.items() if key != "NumComps"}
        for scale, components in by_scale.items()
    }
    terms = next((one.values.size for arrays in listed.values() for one in arrays.values()), 1)

    def groups() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for scale, arrays in listed.items():
            stamp = _numbers(model["Scale_Info"][scale]["kernel"]) if scale else np.ones((1, 1))
            yield _positions(list(arrays)), _rows(list(arrays.values()), terms)[:, None], stamp

    return _Pixels(*_spread(groups(), shape, (1, terms)), _polynomial)


_KINDS = {
    "SSD": _power_laws,
    "GA": _power_laws,
    "SSD2": _log_polynomials,
    "SSD3": _log_polynomial_images,
    "HMP": _pursuit,
    "MSMF": _pursuit,
    "Hogbom": _hogbom,
    "WSCMS": _multiscale,
}


def _spread(
    groups: Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]], shape: np.ndarray, each: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels and their summed numbers, for groups of positions, numbers (position, *each) and a stamp."""
    pixels, sums, work = np.zeros(0, np.int64), np.zeros((0, *each)), 0
    for xy, numbers, stamp in groups:
        if not np.isfinite(stamp).all():
            raise _Unsuitable("has components that are not finite")
        offsets = np.argwhere(np.abs(stamp) > _STAMP_FLOOR * np.abs(stamp).max())
        shares, offsets = stamp[tuple(offsets.T)], offsets - np.array(stamp.shape).reshape(2) // 2
        if (work := work + stamp.size + len(xy) * len(shares)) > _MOST_STAMP_PIXELS:
            raise _Unsuitable("has too many wide components")
        _require_few(len(shares) * math.prod(each))
        step = max(1, max(_PIECE, sums.size) // max(1, len(shares) * math.prod(each)))
        for start in range(0, len(xy), step):
            places = _on_image(xy[start : start + step], shape)[:, None] + offsets
            owner, offset = np.nonzero(((places >= 0) & (places < shape)).all(-1))
            pixels, member = np.unique(np.append(pixels, places[owner, offset] @ [shape[1], 1]), return_inverse=True)
            _require_few(len(pixels) * math.prod(each))
            parts = np.concatenate([sums, numbers[start + owner] * shares[offset, None, None]])
            np.add.at(sums := np.zeros((len(pixels), *each)), member, parts)
    return np.column_stack(np.divmod(pixels, shape[1])), sums


def _log_polynomial(numbers: np.ndarray, ratios: np.ndarray, limit: float = _WILDEST_EXPONENT) -> np.ndarray:
    exponents = numbers[..., 1:] @ np.log(ratios) ** np.arange(1, numbers.shape[-1])[:, None]
    return numbers[..., :1] * np.exp(exponents.clip(-limit, limit))


def _polynomial(numbers: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    return numbers @ ratios ** np.arange(numbers.shape[-1])[:, None]


def _terms(*columns: np.ndarray) -> np.ndarray:
    """(pixel, 1, term) of a flux and the terms of its exponent, which mean nothing where the flux is 0."""
    return np.where(columns[0] != 0, columns, 0).T[:, None]


def _stokes(model: dict[str, Any]) -> str:
    letters = "I" if _numbers(model["ModelShape"])[1] == 1 else _text(model["GD"]["RIME"]["PolMode"])
    if letters != "".join(letter for letter in "IQUV" if letter in letters):
        raise ValueError
    return letters


def _positions(keys: list[Any]) -> np.ndarray:
    positions = np.array([(x, y) for x, y in keys]).reshape(-1, 2)
    return positions.astype(np.int64, casting="same_kind" if len(keys) else "unsafe")


def _on_image(xy: np.ndarray, shape: np.ndarray) -> np.ndarray:
    if ((xy < 0) | (xy >= shape)).any():
        raise _Unsuitable("has components outside its own image")
    return xy


def _rows(arrays: list[Array], length: int) -> np.ndarray:
    """(array, length)."""
    _require_few(len(arrays) * length)
    rows = np.empty((len(arrays), length))
    for row, array in zip(rows, arrays):
        row[:] = _numbers(array).reshape(length)
    return rows


def _numbers(value: Any) -> np.ndarray:
    """Of an array, a number or a flat list."""
    if isinstance(value, Array):
        return np.asarray(value.values).astype(float, casting="same_kind")
    return np.array([float(member) for member in value] if isinstance(value, list | tuple) else float(value))


def _text(value: Any) -> str:
    if not isinstance(value, str | bytes):
        raise TypeError
    return value if isinstance(value, str) else value.decode("latin1")


def _require_few(numbers: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise _Unsuitable("has too many components")

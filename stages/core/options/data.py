"""Which samples are imaged, and with what weight."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import option
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.parsing.quantities import parse_quantity, split_quantity

FieldChoice = int | str | tuple[int | str, ...]
_WAVELENGTHS = {"lambda": 1.0, "klambda": 1e3, "mlambda": 1e6, "glambda": 1e9}


@dataclass(frozen=True)
class UvDistance:
    value: float
    unit: str  # m or lambda


def _parse_uv_distance(value: Any) -> UvDistance:
    number, unit = split_quantity(value) or (0.0, "")
    scale = _WAVELENGTHS.get(unit.lower().replace("\u03bb", "lambda").removesuffix("s"))
    try:
        distance = UvDistance(number * scale, "lambda") if scale else UvDistance(parse_quantity(value, "m"), "m")
    except ValueError:
        raise ValueError("expected a length or a number of wavelengths, such as 2km, 80lambda or 5klambda") from None
    if not 0 <= distance.value < 1e30:
        raise ValueError("it must be finite and not negative")
    return distance


def _parse_span(value: Any) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})(?:\s*(?:-|~|\.\.)\s*(\d{1,9}))?", str(value).strip(), re.ASCII)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise ValueError("expected numbers from 0, or ranges that include both ends, as in [0, 4-7]")
    return int(match[1]), int(match[2] or match[1])


def _parse_moment(value: Any) -> datetime | float:
    if re.match(r"\d{4}[-/]", text := str(value).strip()):
        try:
            moment = datetime.fromisoformat(text.upper().replace("/", "-", 2).replace("/", "T"))
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        except (ValueError, OverflowError):
            raise ValueError("expected a UTC date and time such as 2019-03-01T21:30:00") from None
    return parse_quantity(value, "s")


def _parse_fields(value: Any) -> FieldChoice:
    if isinstance(value, str) and re.fullmatch(r"\d+(\s*,\s*\d+)+", value.strip(), re.ASCII):
        value = value.split(",")
    if not isinstance(value, list | tuple):
        return _parse_field(value)
    if not value:
        raise ValueError("expected at least one field")
    return tuple(map(_parse_field, value))


def _parse_field(value: Any) -> int | str:
    text = kinds.text("a field's number or name").parse(value).strip()
    return int(text) if re.fullmatch(r"\d{1,9}", text, re.ASCII) else text


def _parse_window(value: Any) -> int:
    if (cells := _WINDOW_CELLS.parse(value)) % 2:
        raise ValueError("it must be even")
    return cells


def _transition(description: str) -> kinds.Kind:
    pair = kinds.tuple_of(description, _UV_DISTANCE, _UV_DISTANCE)

    def parse(value: Any) -> tuple[UvDistance, UvDistance]:
        low, high = pair.parse(value)
        if low.unit != high.unit:
            raise ValueError("both must be lengths, or both wavelengths")
        if high.value < low.value:
            raise ValueError(f"the shorter must come first; write {description}")
        return low, high

    return kinds.optional(kinds.Kind(description, pair.schema, parse, pair.dump), "none")


def _range_of(description: str, kind: kinds.Kind) -> kinds.Kind:
    pair = kinds.tuple_of(description, kind, kind)

    def parse(value: Any) -> tuple[Any, Any]:
        low, high = pair.parse(value)
        if type(low) is type(high) and high < low:
            raise ValueError(f"it ends before it starts; write {description}")
        return low, high

    return kinds.optional(kinds.Kind(description, pair.schema, parse, pair.dump), "all")


def _some_of(kind: kinds.Kind) -> kinds.Kind:
    """A list that selects; text with commas counts as one."""
    many = kinds.list_of(kind)

    def parse(value: Any) -> tuple[Any, ...]:
        return many.parse([part.strip() for part in value.split(",")] if isinstance(value, str) else value)

    return kinds.Kind(many.description, many.schema, parse, many.dump)


_TEXT_OR_NUMBER = {"type": ["string", "integer"]}
_FIELD = kinds.Kind(
    "FIELD_ID or name; a list of them; all",
    {"anyOf": [_TEXT_OR_NUMBER, {"type": "array", "items": _TEXT_OR_NUMBER}]},
    _parse_fields,
    lambda choice: list(choice) if isinstance(choice, tuple) else choice,
)
_UV_DISTANCE = kinds.Kind(
    "length or wavelengths", {"type": "string"}, _parse_uv_distance, lambda limit: f"{limit.value!r}{limit.unit}"
)
_SPANS = _some_of(kinds.Kind("number or range", _TEXT_OR_NUMBER, _parse_span, lambda span: f"{span[0]}-{span[1]}"))
_MOMENT = kinds.Kind(
    "time",
    {"type": "string"},
    _parse_moment,
    lambda moment: moment.isoformat() if isinstance(moment, datetime) else f"{moment!r}s",
)
_NAMES = _some_of(kinds.text("a name or pattern"))
_LENGTH = kinds.optional(kinds.quantity("m", "length", zero=True), "none")
STOKES_LETTERS: kinds.Kind = ImageOptions.__dataclass_fields__["stokes"].metadata["kind"]
_WINDOW_CELLS = kinds.integer(2, 64)


@dataclass(frozen=True)
class DataOptions:
    column: str | None = option(
        kinds.optional(kinds.text("column name")),
        "auto",
        "Column to image. auto: CORRECTED_DATA if it is present and filled, else DATA.",
    )
    field: FieldChoice | None = option(
        kinds.optional(_FIELD), "auto", "Field to image. auto: all that have rows, if they are at one position."
    )
    weight_column: str | None = option(
        kinds.optional(kinds.text("column name")),
        "auto",
        "Column of weights or of sigmas, or none for equal weights. auto: WEIGHT_SPECTRUM if filled, else WEIGHT.",
    )
    uv_min: UvDistance | None = option(
        kinds.optional(_UV_DISTANCE, "none"), "none", "Least distance from the uv origin, such as 100m or 80lambda."
    )
    uv_max: UvDistance | None = option(
        kinds.optional(_UV_DISTANCE, "none"), "none", "Greatest distance from the uv origin, such as 25km or 12klambda."
    )
    baseline_min: float | None = option(_LENGTH, "none", "Least length of a baseline, w included, such as 100m.")
    baseline_max: float | None = option(_LENGTH, "none", "Greatest length of a baseline, w included, such as 80km.")
    w_max: float | None = option(_LENGTH, "none", "Greatest magnitude of w, such as 50km.")
    windows: tuple[tuple[int, int], ...] | None = option(
        kinds.optional(_SPANS, "all"), "all", "Spectral windows, counted from 0, such as [0, 4-7]."
    )
    channels: tuple[tuple[int, int], ...] | None = option(
        kinds.optional(_SPANS, "all"), "all", "Channels of each window as stored, counted from 0, such as 4-59."
    )
    frequency_range: tuple[float, float] | None = option(
        _range_of("[lowest, highest]", kinds.quantity("Hz", "frequency", zero=True)),
        "all",
        "Channel centres to keep, such as [120MHz, 140MHz].",
    )
    time_range: tuple[datetime | float, datetime | float] | None = option(
        _range_of("[start, end]", _MOMENT),
        "all",
        "UTC dates such as 2019-03-01T21:30:00, or times after each set's first integration, such as [10min, 2h].",
    )
    scans: tuple[tuple[int, int], ...] | None = option(
        kinds.optional(_SPANS, "all"), "all", "Scans, by their SCAN_NUMBER, such as [3, 5-9]."
    )
    integrations: tuple[tuple[int, int], ...] | None = option(
        kinds.optional(_SPANS, "all"),
        "all",
        "Integrations of each set in order of time, counted from 0, such as 10-19.",
    )
    alternate: str | None = option(
        kinds.optional(kinds.choice("even", "odd"), "all"), "all", "Keep only every other integration."
    )
    predict_selected: bool = option(
        kinds.boolean(),
        False,
        "A prediction fills only the selected channels and times. Other cells keep their values.",
    )
    antennas: tuple[str, ...] | None = option(
        kinds.optional(_NAMES, "all"), "all", "Keep only baselines between these antennas: names, or patterns like CS*."
    )
    exclude_antennas: tuple[str, ...] | None = option(
        kinds.optional(_NAMES, "none"), "none", "Drop every baseline of these antennas: names or patterns."
    )
    flag_zeros: bool = option(kinds.boolean(), False, "Leave out samples in which a parallel hand is exactly zero.")
    max_amplitude: float | None = option(
        kinds.optional(kinds.quantity("Jy", "flux density"), "none"),
        "none",
        "Leave out samples whose Stokes I amplitude is above this, such as 500Jy.",
    )
    max_weight: float | None = option(
        kinds.optional(kinds.number(), "none"), "none", "Leave out samples whose Stokes I weight is above this."
    )
    keep_stokes: str | None = option(
        kinds.optional(STOKES_LETTERS),
        "auto",
        "Stokes parameters to store beside those that the run needs, so that a later one need not read the sets again.",
    )


@dataclass(frozen=True)
class WeightingOptions:
    scheme: str = option(kinds.choice("natural", "uniform", "briggs"), "briggs", "Weighting scheme.")
    robust: float = option(kinds.number(-5, 5), 0, "Briggs robustness: -2 is close to uniform and 2 to natural.")
    taper: float | None = option(
        kinds.optional(kinds.angle(), "none"), "none", "Gaussian uv taper, as its FWHM on the sky, such as 20arcsec."
    )
    tukey_inner: tuple[UvDistance, UvDistance] | None = option(
        _transition("[zero below, full above]"),
        "none",
        "uv distances between which the weights rise from zero, such as [80lambda, 280lambda].",
    )
    tukey_outer: tuple[UvDistance, UvDistance] | None = option(
        _transition("[full below, zero above]"),
        "none",
        "uv distances between which the weights fall to zero, such as [10klambda, 12klambda].",
    )
    cap: float | None = option(
        kinds.optional(kinds.number(1), "none"),
        "none",
        "Most that a uv cell's factor may be, in units of the mean factor of the filled cells round it, such as 3.",
    )
    cap_window: int = option(
        kinds.Kind(f"even {_WINDOW_CELLS.description}", _WINDOW_CELLS.schema, _parse_window),
        16,
        "Cells on a side of the square over which that mean is taken.",
    )
    per_band: bool = option(kinds.boolean(), False, "Weigh each band by its own density, as for spectral lines.")
    super_uniform: float = option(kinds.number(0.1, 1e5), 1, "Makes the cells of the density so many times wider.")

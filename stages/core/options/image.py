"""The image to make."""

from dataclasses import dataclass
from typing import Any

from facetflow.stages.core.maths.stokes import STOKES
from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import REQUIRED, option

LARGEST_SIDE = 100_000
_SIDE = kinds.integer(8, LARGEST_SIDE)
_SIDES = kinds.tuple_of("[width, height]", _SIDE, _SIDE)
_SIZE = kinds.Kind(
    f"{_SIDE.description}; or [width, height]",
    {"anyOf": [_SIDE.schema, _SIDES.schema]},
    lambda value: _SIDES.parse(value if isinstance(value, list | tuple) else [value, value]),
    lambda size: size[0] if size[0] == size[1] else list(size),
)


def _parse_stokes(value: Any) -> str:
    letters = "".join(map(str, value)) if isinstance(value, list) else str(value)
    letters = letters.upper().replace(",", "").replace(" ", "")
    if not letters or not set(letters) <= set(STOKES) or len(set(letters)) < len(letters):
        raise ValueError("expected some of the letters I, Q, U and V, each once, such as I or IQUV")
    return "".join(letter for letter in STOKES if letter in letters)


def _parse_centre(value: Any) -> tuple[float, float]:
    from facetflow.stages.core.parsing.positions import parse_position  # imports numpy

    parts = (value.split(",") if "," in value else value.split()) if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise ValueError("expected [RA, Dec], such as [12h30m49.4s, 12d23m28s] or [187.706deg, 12.391deg]")
    return parse_position(str(parts[0]), str(parts[1]), bare_degrees=False)


_CENTRE = kinds.Kind(
    "[RA, Dec]", {"type": ["array", "string"]}, _parse_centre, lambda centre: [f"{angle!r}rad" for angle in centre]
)
STOKES_LETTERS = kinds.Kind("letters of IQUV", {"type": "string"}, _parse_stokes)
_POSITIONS = kinds.list_of(_CENTRE, 64)


def _parse_outliers(value: Any) -> str | tuple[tuple[float, float], ...]:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(
            "expected auto, or a list of positions such as [[23h23m24s, 58d48m54s], [299.87deg, 40.73deg]]"
        )
    is_one = len(value) == 2 and all(
        isinstance(part, str) and len(part.replace(",", " ").split()) == 1 for part in value
    )
    return _POSITIONS.parse([value] if is_one else value)


_OUTLIERS = kinds.Kind(
    "auto, or a list of [RA, Dec]",
    {"type": ["array", "string"]},
    _parse_outliers,
    lambda value: value if value == "auto" else _POSITIONS.dump(value),
)


_COUNT = kinds.integer(1, 100_000)


def _parse_intervals(value: Any) -> int | str:
    if str(value).strip().lower() in ("scan", "scans"):
        return "scan"
    try:
        return int(_COUNT.parse(value))
    except ValueError:
        raise ValueError("expected a number of intervals from 1 to 100000, scan or none") from None


_INTERVALS = kinds.Kind(f"{_COUNT.description}; scan", {"anyOf": [_COUNT.schema, {"enum": ["scan"]}]}, _parse_intervals)


@dataclass(frozen=True)
class ImageOptions:
    size: tuple[int, int] = option(_SIZE, REQUIRED, "Pixels on a side, or [width, height].")
    cell: float = option(kinds.angle(), REQUIRED, "Width of a pixel, such as 4arcsec.")
    centre: tuple[float, float] | None = option(
        kinds.optional(_CENTRE),
        "auto",
        "J2000 position of the image's centre, such as [12h30m49.4s, 12d23m28s]. auto: the first set's phase centre.",
    )
    bands: int | None = option(
        kinds.optional(kinds.integer(1, 256)),
        "auto",
        "Bands into which the channels are divided. auto: from the fractional bandwidth, or from band_edges.",
    )
    band_division: str = option(
        kinds.choice("width", "channels", "gaps"),
        "width",
        "Whether bands have equal widths, have equal numbers of channels, or end at the widest gaps.",
    )
    band_edges: tuple[float, ...] | None = option(
        kinds.optional(kinds.list_of(kinds.quantity("Hz", "frequency")), "none"),
        "none",
        "Frequencies at which one band ends and the next begins, such as [130MHz, 150MHz].",
    )
    stokes: str = option(STOKES_LETTERS, "I", "Stokes parameters: I, IV, QU, IQUV ...")
    outliers: str | tuple[tuple[float, float], ...] | None = option(
        kinds.optional(_OUTLIERS, "none"),
        "none",
        "Bright sources beyond the image, to be fitted too: a list of J2000 positions, or auto to find them.",
    )
    mode: str = option(
        kinds.choice("continuum", "cube"),
        "continuum",
        "continuum: one image of all channels. cube: a plane for each channel, imaged and deconvolved on its own.",
    )
    channels_per_plane: int = option(_COUNT, 1, "cube: neighbouring channels that are imaged together.")
    intervals: int | str | None = option(
        kinds.optional(_INTERVALS, "none"),
        "none",
        "Image so many equal parts of the integrations, or each scan, on their own, into intervals/<k>/.",
    )
    subtract_model: str | None = option(
        kinds.optional(kinds.text("a path"), "none"),
        "none",
        "A model of the true sky to take from the data before imaging: model.h5, a FITS image or a source list.",
    )

    @property
    def is_cube(self) -> bool:
        return self.mode == "cube"

    @property
    def is_sliced(self) -> bool:
        """Whether the data are cut into planes or intervals, each with an image of its own."""
        return self.is_cube or self.intervals is not None

    @property
    def slice_noun(self) -> str:
        return "plane" if self.is_cube else "interval"

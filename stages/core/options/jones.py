"""Direction-dependent effects: calibration solutions and the primary beam."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import REQUIRED, option
from facetflow.stages.core.options.image import ImageOptions


def _one_or_more(description: str) -> kinds.Kind:
    several = kinds.list_of(kinds.text(description))

    def parse(value: Any) -> tuple[str, ...]:
        if not (items := several.parse(value)):
            raise ValueError(f"expected {description}")
        return items

    return replace(
        several,
        description=f"{description}, or a list",
        parse=parse,
        dump=lambda items: items[0] if len(items) == 1 else list(items),
    )


def _parse_axis(value: Any) -> str:
    if not re.fullmatch(r"[-+]?\w[\w-]*", name := kinds.text("an axis name").parse(value).strip()):
        raise ValueError("expected a CTYPE with an optional minus sign, such as -X")
    return name


def _parse_types(value: Any) -> tuple[tuple[str, str], ...]:
    if not isinstance(value, Mapping):
        raise ValueError("expected antenna names and their types, such as {~m0: meerkat, default: ska}")
    word = kinds.text("an antenna name and a type").parse
    return tuple((word(antenna), word(kind)) for antenna, kind in value.items())


def _parse_pointing(value: Any) -> tuple[float, float]:
    """Two angles with units, or a position in any usual spelling."""
    try:
        ra, dec = _ANGLES.parse(value)
    except ValueError:
        return _POSITION_TEXT.parse(value)
    if abs(dec) > math.pi / 2 + 1e-9:
        raise ValueError("its Dec is beyond a pole. Check the order of RA and Dec")
    return ra, dec


_ANGLES = kinds.tuple_of("[RA, Dec]", kinds.angle(signed=True), kinds.angle(signed=True))
_POSITION_TEXT = next(entry for entry in fields(ImageOptions) if entry.name == "centre").metadata["kind"]
_AXIS = kinds.Kind("a CTYPE, with or without a minus sign", {"type": "string"}, _parse_axis)
_TYPES = kinds.Kind("{antenna: type, ...}", {"type": "object"}, _parse_types, dict)
_FEEDS = kinds.optional(kinds.choice("linear", "circular"))
_POSITION = replace(_ANGLES, parse=_parse_pointing)
_NORMALIZE = kinds.choice("auto", "centre", "none")


@dataclass(frozen=True)
class SolutionOptions:
    file: tuple[str, ...] = option(
        _one_or_more("a path or a name"),
        REQUIRED,
        "An H5parm, a killMS .npz file, or the name of killMS solutions. For a file per MS, give a list in the order "
        "of `ms`, or use $(ms), $(msname) or $(msstem) in the path.",
    )
    folder: str | None = option(
        kinds.optional(kinds.text("a path"), "none"),
        "none",
        "Where killMS put named solutions (its SolsDir). none: inside each MS.",
    )
    solset: str | None = option(
        kinds.optional(kinds.text("a name")), "auto", "Solution set of an H5parm. auto: the only one."
    )
    tables: tuple[str, ...] | None = option(
        kinds.optional(_one_or_more("a name")),
        "auto",
        "Tables of an H5parm, multiplied from left to right. auto: every gain table that does not repeat another.",
    )
    apply: str = option(kinds.choice("both", "phase", "amplitude"), "both", "Which part of the gains is used.")
    feeds: str | None = option(_FEEDS, "auto", "The feeds that the gains are for. auto: as the file labels them.")
    missing_antennas: str = option(
        kinds.choice("refuse", "flag"), "refuse", "What to do about antennas that have data but are not in the file."
    )
    extrapolate: bool = option(
        kinds.boolean(), False, "Use the nearest solution for times and frequencies that the file does not cover."
    )
    flag_outliers: float | None = option(
        kinds.optional(kinds.number(1.1), "none"),
        "none",
        "Flag solutions whose amplitude is over so many times above or below the median of its antenna and direction.",
    )


@dataclass(frozen=True)
class BeamOptions:
    model: str = option(
        kinds.choice(
            *("none", "auto", "meerkat", "vla", "gmrt", "atca", "alma", "ska_mid", "lofar"),
            *("ska_low", "mwa", "airy", "polynomial", "fits"),
        ),
        "none",
        "Primary beam model. auto: by the telescope and the band.",
    )
    normalize: str = option(
        replace(_NORMALIZE, parse=lambda value: _NORMALIZE.parse(str(value).lower().replace("center", "centre"))),
        "auto",
        "centre: divide by the beam at the phase centre. auto: as killMS did, for its solutions; else divide by what "
        "the data column's keywords say is applied.",
    )
    time_step: float | None = option(
        kinds.optional(kinds.quantity("s", "duration")),
        "auto",
        "Longest time for which the beam is held constant. auto: 4min for lofar; fits follows angle_step.",
    )
    frequency_step: float | None = option(
        kinds.optional(kinds.quantity("Hz", "frequency")),
        "auto",
        "Widest range over which the beam is held constant. auto: 1% for lofar; each channel, up to 256, for fits; "
        "else 0.2%.",
    )
    mode: str = option(
        kinds.choice("full", "array_factor", "element"), "full", "lofar, ska_low: the part of the response."
    )
    files: tuple[str, ...] | None = option(
        kinds.optional(_one_or_more("a file pattern"), "none"),
        "none",
        "fits: the cubes, as in beam_$(corr)_$(reim).fits, or a .json file of patterns by antenna type. "
        "Of several patterns, the one that best covers the band is used. mwa: its file of coefficients.",
    )
    antenna_types: tuple[tuple[str, str], ...] = option(
        _TYPES, {}, "fits: the text that replaces $(stype), by antenna name, ~regular expression or `default`."
    )
    l_axis: str = option(_AXIS, "-X", "fits: the axis along l (east); with a minus sign, it grows westward.")
    m_axis: str = option(_AXIS, "Y", "fits: the axis along m (north, or towards the zenith).")
    pointing: tuple[float, float] | None = option(
        kinds.optional(_POSITION),
        "auto",
        "Where dishes point (J2000), such as [10h00m00s, 50d00m00s]. auto: at the phase centre of each field.",
    )
    rotation: str = option(
        kinds.choice("parallactic", "reversed", "none", "equatorial"),
        "parallactic",
        "fits, meerkat: the pattern turns with the parallactic angle, against it, or not at all (none). "
        "equatorial: as none, but feed_angle turns only the polarisation and not the pattern, as in DDFacet.",
    )
    angle_step: float | None = option(
        kinds.optional(kinds.angle()),
        "auto",
        "Most turn for which the beam is held constant. auto: 1deg for fits, 3deg for meerkat.",
    )
    feed_angle: float = option(kinds.angle(signed=True), "0deg", "fits, meerkat: added to the parallactic angle.")
    feed_rotation: bool = option(
        kinds.boolean(), False, "fits: also turn the polarisation with the feeds, for data that are not derotated."
    )
    feeds: str | None = option(_FEEDS, "auto", "fits: file names have xx (linear) or rr. auto: as the data's feeds.")
    swap_feeds: bool = option(kinds.boolean(), False, "fits, meerkat: exchange the patterns of x and y, or r and l.")
    flip_hands: bool = option(kinds.boolean(), False, "fits: exchange the two columns of the Jones matrix.")
    diameter: float | None = option(
        kinds.optional(kinds.quantity("m", "length")), "auto", "airy: of every dish. auto: from the ANTENNA table."
    )
    coefficients: tuple[float, ...] | None = option(
        kinds.optional(kinds.list_of(kinds.number(-1e12, 1e12), 5), "none"),
        "none",
        "polynomial: a, b, c... of the power 1 + a x^2/1e3 + b x^4/1e7 + c x^6/1e10 + d x^8/1e13 + e x^10/1e16, where "
        "x is the radius in arcmin times the frequency in GHz.",
    )
    receiver: str | None = option(
        kinds.optional(kinds.choice("UHF", "L", "S")), "auto", "meerkat: the band. auto: by the frequencies."
    )

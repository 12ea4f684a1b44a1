"""Numbers with units, as users type them. Inside the program all is in radians, Jy, Hz, seconds, metres and bytes."""

import math
import re

_ARCSEC = math.pi / 648000
NUMBER = r"[-+]?(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][-+]?\d++)?"
_NUMBER_AND_UNIT = re.compile(rf"({NUMBER})\s*+(.*)", re.ASCII | re.DOTALL)

# The usual spellings are listed so that a stage need not import astropy, which knows the rest.
_UNITS: dict[str, dict[str, float]] = {
    "rad": {
        **dict.fromkeys(["arcsec", "arcsecs", "arcsecond", "arcseconds", "asec", '"', "''", "\u2033"], _ARCSEC),
        **dict.fromkeys(["\u201d", "\u2019\u2019"], _ARCSEC),  # as word processors curl them
        **dict.fromkeys(["arcmin", "arcminute", "arcminutes", "amin", "'", "\u2032", "\u2019"], 60 * _ARCSEC),
        **dict.fromkeys(["d", "deg", "degs", "degree", "degrees", "\u00b0"], 3600 * _ARCSEC),
        **dict.fromkeys(["mas", "masec"], _ARCSEC / 1000),
        **dict.fromkeys(["rad", "radian", "radians"], 1.0),
    },
    "Jy": {"jy": 1.0, "mJy": 1e-3, "mjy": 1e-3, "ujy": 1e-6},
    "Hz": {"hz": 1.0, "khz": 1e3, "MHz": 1e6, "mhz": 1e6, "ghz": 1e9},
    "s": {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0},
    "m": {"m": 1.0, "km": 1e3},
    "byte": {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}
    | {"b": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40},
}
_EXAMPLES = {"rad": "4arcsec", "Jy": "5mJy", "Hz": "150MHz", "s": "5min", "m": "2km", "byte": "8GB"}


def split_quantity(value: object) -> tuple[float, str] | None:
    """The number and the unit's text, which may be empty; None if `value` does not start with a finite number."""
    match = _NUMBER_AND_UNIT.fullmatch(str(value).strip().replace("\u2212", "-"))
    if isinstance(value, bool) or not match or not math.isfinite(float(match[1])):
        return None
    return float(match[1]), match[2]


def parse_quantity(value: object, unit: str) -> float:
    """`value` in `unit` (rad, Jy, Hz, s, m or byte). Raises ValueError with the reason."""
    example = _EXAMPLES[unit]
    parts = split_quantity(value)
    if parts is None:
        raise ValueError(f"expected a number with a unit, such as {example}")
    number, given = parts
    if not given:
        raise ValueError(f"it has no unit; write one, as in {example}")
    if given[0] in ",._" or given[0].isdigit():
        raise ValueError(f"the separator is ambiguous; use one decimal point and no thousands mark, as in {example}")
    known = _UNITS[unit]
    if unit == "Jy":
        given = re.sub(r"\s?/\s?beam$", "", given, flags=re.IGNORECASE)
    if scale := known.get(given) or known.get(given.lower()):
        return number * scale
    try:
        return _by_astropy(str(value), number, given, unit)
    except (ValueError, TypeError, ArithmeticError, AttributeError):  # astropy takes "m,s" for a pair of units
        raise ValueError(f"{given[:40]!r} is not a unit of the right kind; write it as in {example}") from None


def _by_astropy(text: str, number: float, given: str, unit: str) -> float:
    from astropy import units

    if unit == "rad" and re.fullmatch(r"d\d\d?m(\d\d?(\.\d*)?s)?", given):
        from astropy.coordinates import Angle

        return float(Angle(text).rad)
    if len(given) > 40 or (parsed := units.Unit(given)).scale != 1:  # a second number would multiply the first
        raise ValueError
    return number * float(parsed.to(unit))


def format_bytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"

"""Sky positions as people type them, and the plane in which the nearest direction is judged."""

import math
import re

import numpy as np

from facetflow.stages.core.maths.geometry import Direction, unit_vectors
from facetflow.stages.core.parsing.quantities import parse_quantity, split_quantity
from facetflow.stages.core.parsing.text import shown

_SIXTIETHS = re.compile(
    r"([-+]?)(\d{1,3})(?:"
    r"\s?([:hd\u00b0])\s?(\d\d?(?:\.\d*)?)(?:\s?[:m'\u2032]\s?(\d\d?(?:\.\d*)?)?[s\"\u2033]?)?"
    r"|(\.)(\d\d?)\.(\d\d?(?:\.\d*)?))",
    re.ASCII | re.IGNORECASE,
)
_SHORT_UNITS = {"d": math.radians(1), "r": 1.0, "h": math.radians(15)}


def parse_position(ra: str, dec: str, *, bare_degrees: bool) -> tuple[float, float]:
    """RA and Dec in radians. Raises ValueError with the reason.

    An RA with colons is in hours, and one with dots (dd.mm.ss) in degrees. A plain number is in degrees where the
    format says so, and is refused elsewhere.
    """
    longitude, latitude = _angle(ra, "RA", bare_degrees), _angle(dec, "Dec", bare_degrees)
    if abs(longitude) > 2 * math.pi + 1e-9:
        raise ValueError(f"RA is {shown(ra)}, which is more than a full turn. With colons it is in hours")
    if abs(latitude) > math.pi / 2 + 1e-9:
        raise ValueError(f"Dec is {shown(dec)}, which is beyond a pole. Check the order of RA and Dec")
    return longitude % (2 * math.pi), latitude


def _angle(text: str, axis: str, bare_degrees: bool) -> float:
    plain = text.strip().replace("\u2212", "-")
    if match := _SIXTIETHS.fullmatch(plain):
        mark, minutes, seconds = match.group(3, 4, 5) if match[3] else match.group(6, 7, 8)
        if max(float(minutes), float(seconds or 0)) > 60:  # 60 itself comes from rounding
            raise ValueError(f"{axis} is {shown(text)}, which has more than 60 minutes or seconds")
        in_hours = mark in "hH" or (mark == ":" and axis == "RA")
        value = (int(match[2]) + float(minutes) / 60 + float(seconds or 0) / 3600) * (15 if in_hours else 1)
        return math.radians(-value if match[1] == "-" else value)
    example = "12:30:49.4 or 187.706deg" if axis == "RA" else "+12.23.28.0 or 12.391deg"
    if parts := split_quantity(plain):
        number, unit = parts
        if unit.lower() in _SHORT_UNITS:
            return number * _SHORT_UNITS[unit.lower()]
        if not unit and (bare_degrees or number == 0):
            return math.radians(number)
        if not unit:
            raise ValueError(f"{axis} is {shown(text)}, which programs read as degrees or as radians. Write {example}")
    try:
        return parse_quantity(plain, "rad")
    except ValueError:
        raise ValueError(f"{axis} is {shown(text)}, but expected an angle such as {example}") from None


def plane_positions(centre: Direction, radec: np.ndarray) -> np.ndarray:
    """(..., 2) l and m. The far side of the sky is unfolded to radii from 1 to 2, so that it is far from the image."""
    lmn = centre.lmn(radec)
    l, m, n = np.moveaxis(lmn, -1, 0)
    angle, radius = np.arctan2(m, l), 2 - np.hypot(l, m)
    return np.where(n[..., None] < 0, np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1), lmn[..., :2])


def mean_direction(radec: np.ndarray) -> Direction:
    x, y, z = unit_vectors(radec).sum(0)
    return Direction(float(np.arctan2(y, x) % (2 * np.pi)), float(np.arctan2(z, np.hypot(x, y))))


def nearest(sites: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each of `points`, (point, dim), the index of the closest of `sites`, (site, dim)."""
    if len(sites) * len(points) <= 1 << 20:  # not worth importing scipy
        return np.square(points[:, None] - sites).sum(-1).argmin(1)
    from scipy.spatial import KDTree

    return KDTree(sites).query(points)[1]

"""Positions as text. Angles are in radians."""

import math

from facetflow.stages.core.maths.geometry import Direction


def format_position(direction: Direction) -> str:
    return f"{format_ra(direction.ra, 4)} {format_dec(direction.dec, 3)} {direction.frame}"


def format_ra(ra: float, decimals: int) -> str:
    """hh:mm:ss.s"""
    unit = 10**decimals
    return _fields(round(math.degrees(ra) * 240 * unit) % (86400 * unit), decimals, ":")


def format_dec(dec: float, decimals: int, mark: str = ":") -> str:
    """+dd:mm:ss.s"""
    count = round(math.degrees(dec) * 3600 * 10**decimals)
    return ("-" if count < 0 else "+") + _fields(abs(count), decimals, mark)


def _fields(count: int, decimals: int, mark: str) -> str:
    seconds, fraction = divmod(count, 10**decimals)
    whole = f"{seconds // 3600:02}{mark}{seconds // 60 % 60:02}{mark}{seconds % 60:02}"
    return f"{whole}.{fraction:0{decimals}}" if decimals else whole

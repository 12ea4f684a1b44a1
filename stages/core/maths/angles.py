"""Angles in the unit that suits their size."""

import math

_UNITS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3, "microarcsec": 1e-6}  # in arcseconds
_FEWEST = {"deg": 2, "arcmin": 5, "arcsec": 0.1, "mas": 0.1}  # less than this is given in the next unit


def angle_unit(radians: float) -> tuple[str, float]:
    """The name of the unit for an angle of this size, and the radians in one."""
    arcsec = abs(math.degrees(radians)) * 3600 or 1.0
    name = next(name for name, size in _UNITS.items() if arcsec >= _FEWEST.get(name, 0) * size)
    return name, math.radians(_UNITS[name] / 3600)


def format_angle(radians: float, digits: int = 3) -> str:
    name, size = angle_unit(radians)
    return f"{radians / size:.{digits}g} {name}"

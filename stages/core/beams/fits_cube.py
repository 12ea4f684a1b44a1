"""One FITS cube of a voltage pattern, whose planes stay on disk."""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.products.bulk import Stored
from facetflow.stages.core.runtime.errors import InputError

_RADIANS = {"": np.pi / 180, "deg": np.pi / 180, "degree": np.pi / 180, "degrees": np.pi / 180, "rad": 1.0}
_RADIANS |= {"radian": 1.0, "radians": 1.0, "arcmin": np.pi / 10800, "arcsec": np.pi / 648000}
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_TURNS_AXES = re.compile(r"CROTA\d|(?:PC|CD)0*(\d)_?0*(?!\1)[1-9]")


@dataclass(frozen=True)
class Cube:
    path: Path
    l: np.ndarray  # ascending, radians
    m: np.ndarray
    frequencies: np.ndarray  # ascending, Hz
    _pixels: np.ndarray | Stored
    _axes: tuple[int, ...]  # of frequency, m and l in the file, then the rest
    _planes: np.ndarray  # the file's index of each frequency
    _steps: tuple[int, int]  # -1 where m or l descends in the file

    @cached_property
    def _mapped(self) -> np.ndarray:
        return np.asarray(self._pixels).transpose(self._axes)

    def plane(self, index: int) -> np.ndarray:
        """(m, l), as stored."""
        plane = self._mapped[self._planes[index]].reshape(len(self.m), len(self.l))
        return plane[:: self._steps[0], :: self._steps[1]]

    def has_axes_of(self, other: "Cube") -> bool:
        pairs = (self.l, other.l), (self.m, other.m), (self.frequencies, other.frequencies)
        return all(
            own.shape == theirs.shape and np.allclose(own, theirs, rtol=1e-6, atol=1e-9) for own, theirs in pairs
        )


def read_cube(path: Path, l_axis: str, m_axis: str) -> Cube:
    """Axes are found by CTYPE; a minus sign before a name turns that axis round."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            header, place = file[0].header, file[0].fileinfo()
            shape = file[0].shape
            scaled = header["BITPIX"] > 0 or header.get("BSCALE", 1) != 1 or header.get("BZERO", 0) != 0
            pixels: np.ndarray | Stored
            if scaled or place["file"].compression:
                pixels = np.array(file[0].data, np.float32)
            else:
                dtype, status = np.dtype(f">f{-header['BITPIX'] // 8}"), path.stat()
                if status.st_size < place["datLoc"] + np.prod(shape) * dtype.itemsize:
                    raise ValueError("it is truncated")
                pixels = Stored(path, status.st_ino, place["datLoc"], shape, dtype)
            return _cube(path, header, pixels, l_axis, m_axis)
    except (OSError, ValueError, TypeError, KeyError, EOFError, fits.VerifyError) as error:
        raise InputError(f"{path} cannot be read as a FITS beam: {error}. Copy or make the file again.") from None


def _cube(path: Path, header: Any, pixels: np.ndarray | Stored, l_axis: str, m_axis: str) -> Cube:
    count = len(pixels.shape)
    names = [str(header.get(f"CTYPE{count - axis}", "")).strip().upper() for axis in range(count)]
    wanted = ["FREQ", m_axis.lstrip("+-").upper(), l_axis.lstrip("+-").upper()]
    if len(set(wanted) & set(names)) < 3:
        raise InputError(
            f"{path} has the axes {', '.join(name or '(no CTYPE)' for name in names[::-1]) or '(none)'}, but "
            f"{', '.join(wanted[::-1])} are needed. Name its two spatial axes with beam.l_axis and beam.m_axis."
        )
    if turned := [key for key in header if _TURNS_AXES.fullmatch(key) and header[key]]:
        raise InputError(
            f"{path} has {turned[0]} = {header[turned[0]]}, but its axes must lie along l and m. Remove that keyword, "
            "and give the angle as beam.feed_angle."
        )
    axes = [names.index(name) for name in wanted]
    others = [axis for axis in range(count) if axis not in axes]
    if any(pixels.shape[axis] != 1 for axis in others) or min(pixels.shape[axis] for axis in axes[1:]) < 2:
        raise ValueError(f"its shape is {pixels.shape[::-1]}, but only planes at several frequencies are understood")
    frequencies, m, l = (
        (-1 if given.startswith("-") else 1) * _world(header, count - axis, pixels.shape[axis], units)
        for axis, given, units in zip(axes, ("", m_axis, l_axis), (_HERTZ, _RADIANS, _RADIANS))
    )
    planes = np.argsort(frequencies)
    steps = 1 if m[-1] > m[0] else -1, 1 if l[-1] > l[0] else -1
    l, m, frequencies = l[:: steps[1]], m[:: steps[0]], frequencies[planes]
    if not all(np.all(np.diff(axis) > 0) for axis in (l, m, frequencies)) or not frequencies[0] > 0:
        raise ValueError("its axes repeat a coordinate, or a frequency is not positive")
    return Cube(path, l, m, frequencies, pixels, (*axes, *others), planes, steps)


def _world(header: Any, number: int, length: int, units: dict[str, float]) -> np.ndarray:
    unit, name = str(header.get(f"CUNIT{number}", "")).strip(), header[f"CTYPE{number}"].strip()
    if unit.lower() not in units:
        raise ValueError(f"its axis {name} has the unknown unit {unit!r}")
    listed = [header.get(f"G{name}{pixel + 1}") for pixel in range(length)] if f"G{name}1" in header else [None]
    if None not in listed:
        return np.array(listed, float) * units[unit.lower()]
    if any(value is not None for value in listed):
        raise ValueError(f"it lists G{name}1 and so on for only some of the {length} places on that axis")
    if f"CDELT{number}" in header:
        step = header[f"CDELT{number}"] * header.get(f"PC{number}_{number}", 1)
    else:
        step = header.get(f"CD{number}_{number}", 0)
    offsets = np.arange(1, length + 1) - float(header.get(f"CRPIX{number}", 1))
    return (float(header.get(f"CRVAL{number}", 0)) + offsets * float(step)) * units[unit.lower()]

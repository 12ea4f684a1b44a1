"""The header, the extension tables and the random groups of a UVFITS file."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from facetflow.stages.core.runtime.errors import InputError

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX
_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")  # in the order in which they are handed on
_READ_TABLES = ("AN", "FQ", "SU")
_MAPPED_BYTES = 1 << 24  # at once, so that memory does not grow with the file


@dataclass(frozen=True)
class Extension:
    name: str  # without AIPS, such as AN
    version: int
    rows: int
    header: dict[str, Any]
    columns: dict[str, np.ndarray]  # empty for a table that is not used


@dataclass(frozen=True)
class Axis:
    length: int = 1
    stride: int = 0  # in values
    value: float = 0.0
    step: float = 1.0
    pixel: float = 1.0  # at which it has `value`, counted from 1

    @property
    def offsets(self) -> np.ndarray:
        """In steps from the reference pixel."""
        return np.arange(1, self.length + 1) - self.pixel


class UvfitsFile:
    """A group is one baseline at one time: some parameters, then the values of every IF (spectral window)."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
                self.header = _keywords(hdus[0].header)
                if not isinstance(hdus[0], fits.GroupsHDU):
                    raise self.refusal("holds its data in a table, as AIPS's FITAB writes", "Write it with FITTP.")
                self._start = hdus.fileinfo(0)["datLoc"]
                self._read_layout()
                self.extensions = [_extension(hdu) for hdu in hdus[1:] if isinstance(hdu, fits.BinTableHDU)]
        except (OSError, ValueError, KeyError, TypeError, fits.VerifyError) as error:
            raise self.damaged(" ".join(str(error).split())[:300]) from None

    def refusal(self, what: str, remedy: str = "Convert it to a Measurement Set, as with importuvfits.") -> InputError:
        return InputError(f"{self.path} is a UVFITS file that {what}. {remedy}")

    def damaged(self, reason: str) -> InputError:
        return self.refusal(f"cannot be read ({reason})", "It is damaged or incomplete; copy or write it again.")

    def _read_layout(self) -> None:
        header = self.header
        self.groups, self._parameters = int(header["GCOUNT"]), int(header["PCOUNT"])
        self._type = np.dtype(_TYPES[header["BITPIX"]])
        self.axes: dict[str, Axis] = {}
        stride = 1
        for number in range(2, header["NAXIS"] + 1):
            name, length = _bare(header.get(f"CTYPE{number}", "")), int(header[f"NAXIS{number}"])
            if name not in _AXES and length != 1:
                raise self.refusal(f"has {length} places along the axis {name or number}, which is not known")
            numbers = (header.get(f"{key}{number}", usual) for key, usual in (("CRVAL", 0), ("CDELT", 1), ("CRPIX", 1)))
            self.axes[name] = Axis(length, stride, *map(float, numbers))
            stride *= length
        if missing := [name for name in _AXES[1:] if name not in self.axes]:
            raise self.refusal(f"has no {' or '.join(missing)} axis", "Write it again.")
        self.axes.setdefault("IF", Axis())
        if self.axes["COMPLEX"].length not in (2, 3) or not stride:
            raise self.damaged("an axis has a wrong length")
        self._group_bytes = (self._parameters + stride) * self._type.itemsize
        if self.path.stat().st_size < self._start + self.groups * self._group_bytes:
            raise self.damaged(f"it ends before its {self.groups} groups do")
        self.parameter_names = [str(header.get(f"PTYPE{k + 1}", "")).strip().upper() for k in range(self._parameters)]
        self._scales, self._zeros = (
            np.array([float(header.get(f"{key}{k + 1}", usual)) for k in range(self._parameters)])
            for key, usual in (("PSCAL", 1), ("PZERO", 0))
        )
        self._value_scale, self._value_zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))

    def tables(self, name: str) -> list[Extension]:
        """In order of version."""
        return sorted((table for table in self.extensions if table.name == name), key=lambda table: table.version)

    def has(self, parameter: str) -> bool:
        return parameter in map(_bare, self.parameter_names)

    def parameters(self, groups: np.ndarray) -> dict[str, np.ndarray]:
        """Of ascending groups, by names such as UU. Those of one name are added, which is how precision is gained."""
        stored = np.empty((len(groups), self._parameters))
        for part, first, mapped in self._mapped(groups):
            stored[part] = mapped[groups[part] - first, : self._parameters]
        sums: dict[str, Any] = defaultdict(float)
        for name, column, scale, zero in zip(map(_bare, self.parameter_names), stored.T, self._scales, self._zeros):
            sums[name] += column * scale + zero
        return dict(sums)

    def values(self, groups: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """(group, chan, corr, 2 or 3) float32 of one IF for each ascending group: real, imaginary and maybe weight."""
        axes = [self.axes[name] for name in _AXES]
        shape, strides = [axis.length for axis in axes], [axis.stride * self._type.itemsize for axis in axes]
        result = np.empty((len(groups), *shape[1:]), np.float32)
        for part, first, mapped in self._mapped(groups):
            arranged = np.lib.stride_tricks.as_strided(
                mapped[:, self._parameters :], (len(mapped), *shape), (self._group_bytes, *strides), writeable=False
            )
            stored = arranged[groups[part] - first, bands[part]]
            with np.errstate(all="ignore"):
                is_scaled = (self._value_scale, self._value_zero) != (1, 0)
                result[part] = stored * self._value_scale + self._value_zero if is_scaled else stored
            if self._type.kind != "f" and "BLANK" in self.header:
                result[part][stored == self.header["BLANK"]] = np.nan
        return result

    def _mapped(self, groups: np.ndarray) -> Iterator[tuple[slice, int, np.ndarray]]:
        """Each slice of `groups`, the first of it, and (group, value) of the file from there on."""
        start, width = 0, self._group_bytes // self._type.itemsize
        while start < len(groups):
            first = int(groups[start])
            end = int(np.searchsorted(groups, first + math.ceil(_MAPPED_BYTES / self._group_bytes)))
            shape = int(groups[end - 1]) - first + 1, width
            mapped = np.memmap(self.path, self._type, "r", self._start + first * self._group_bytes, shape)
            yield slice(start, end), first, np.asarray(mapped)
            start = end


def _bare(name: object) -> str:
    """Without the projection, as UU of UU---SIN."""
    return str(name).strip().upper().lstrip("_").partition("-")[0]


def _keywords(header: fits.Header) -> dict[str, Any]:
    """Less those that have no value, or one that old writers have garbled."""
    found: dict[str, Any] = {}
    for card in header.cards:
        try:
            if card.keyword not in ("", "COMMENT", "HISTORY") and isinstance(card.value, str | int | float):
                found.setdefault(card.keyword, card.value)
        except fits.VerifyError:
            continue
    return found


def _extension(hdu: fits.BinTableHDU) -> Extension:
    name, header = hdu.name.removeprefix("AIPS ").strip(), _keywords(hdu.header)
    columns = {}
    if name in _READ_TABLES and header["NAXIS2"]:
        # The rows as they are stored: astropy cannot convert a table with one of AIPS's columns of no width.
        records = np.asarray(hdu.data)
        columns = {column.strip().upper(): np.array(records[column]) for column in records.dtype.names or ()}
    return Extension(name, int(header.get("EXTVER", 1)), header["NAXIS2"], header, columns)


def text_of(stored: bytes | str) -> str:
    text = stored.decode("ascii", "replace") if isinstance(stored, bytes) else stored
    return text.partition("\0")[0].strip()

"""The images that a command line asks for: their bands, intervals and polarisations, and the names of their files."""

from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.core.maths.correlations import stokes_terms
from facetflow.stages.core.maths.stokes import STOKES
from facetflow.stages.core.products.bands import divide_into_bands
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.wsclean.command import Command
from facetflow.workflow.frontends.wsclean.sets import Contents

_FITS_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "XX": -5, "YY": -6, "XY": -7}
_FEEDS = {"R": "circular", "L": "circular", "X": "linear", "Y": "linear"}


@dataclass(frozen=True)
class Band:
    label: str  # its part of a file's name
    channels: tuple[float, float]  # the centres of the first and the last, Hz
    edges: tuple[float, float]


@dataclass(frozen=True)
class Interval:
    label: str
    integrations: tuple[int, int] | None  # the first and the last; None for all


@dataclass(frozen=True)
class Polarisation:
    label: str
    code: int  # of FITS
    terms: dict[str, float]  # the image is the sum of these Stokes images times these


@dataclass(frozen=True)
class Outputs:
    prefix: str
    bands: list[Band]
    intervals: list[Interval]
    polarisations: list[Polarisation]

    @classmethod
    def of(cls, command: Command, contents: Contents) -> "Outputs":
        return cls(
            command.prefix, _bands(command, contents), _intervals(command, contents), _polarisations(command, contents)
        )

    @property
    def wide(self) -> Band:
        """All the bands together."""
        first, last = self.bands[0], self.bands[-1]
        label = "-MFS" * (len(self.bands) > 1)
        return Band(label, (first.channels[0], last.channels[1]), (first.edges[0], last.edges[1]))

    @property
    def stokes(self) -> str:
        return "".join(letter for letter in STOKES if any(letter in one.terms for one in self.polarisations))

    def name(self, interval: Interval, band: Band, polarisation: Polarisation | None, kind: str) -> str:
        return f"{self.prefix}{interval.label}{band.label}{polarisation.label if polarisation else ''}-{kind}.fits"


def band_rule(command: Command) -> str:
    return "gaps" if "gap-channel-division" in command else "channels"


def _bands(command: Command, contents: Contents) -> list[Band]:
    """-channel-range counts in the distinct channels of all the sets, in order of frequency."""
    channels = np.unique(np.concatenate([window.frequencies for window in contents.windows]))
    first, end = command.get("channel-range", [0, len(channels)])
    if not first < end <= len(channels):
        raise InputError(f"-channel-range: found {first} {end}, but expected a part of 0 {len(channels)}.")
    if (count := command.get("channels-out", 1)) > end - first:
        raise InputError(f"-channels-out: found {count}, but only {end - first} channels are selected. Ask for fewer.")
    windows = []
    for window in contents.windows:
        if (kept := np.isin(window.frequencies, channels[first:end])).any():
            parts = {name: getattr(window, name)[kept] for name in ("frequencies", "widths", "channels")}
            windows.append(replace(window, **parts))
    division = divide_into_bands(windows, count, band_rule(command), command.get("channel-division-frequencies"))
    bands = []
    for number, (low, high) in enumerate(division.edges.tolist()):
        if not (own := division.frequencies[division.band == number].tolist()):
            raise InputError(f"-channel-division-frequencies leaves band {number} with no channel. Check the list.")
        bands.append(Band(f"-{number:04}" * (count > 1), (own[0], own[-1]), (low, high)))
    return bands


def _intervals(command: Command, contents: Contents) -> list[Interval]:
    count = command.get("intervals-out", 1)
    if count == 1 and "interval" not in command:
        return [Interval("", None)]
    first, end = command.get("interval", [0, contents.integrations])
    if not first < min(end, contents.integrations):
        raise InputError(f"-interval: found {first} {end}, but expected a part of 0 {contents.integrations}.")
    if count > (available := min(end, contents.integrations) - first):
        raise InputError(f"-intervals-out: found {count}, but only {available} integrations are selected.")
    starts = [first + (end - first) * number // count for number in range(count + 1)]
    return [Interval(f"-t{k:04}" * (count > 1), (starts[k], starts[k + 1] - 1)) for k in range(count)]


def _polarisations(command: Command, contents: Contents) -> list[Polarisation]:
    names, feeds = command.polarisations, contents.observations[0].feeds
    if hands := [name for name in names if len(name) == 2]:
        if hands != names or any(_FEEDS[name[0]] != feeds for name in hands) or ("XY" in names) != ("YX" in names):
            raise InputError(
                f"-pol: found {','.join(names)}, but the data have {feeds} feeds. Give Stokes parameters, "
                "or else correlations of those feeds, with XY and YX together."
            )
        if command.corrects or "predict" in command or "continue" in command:
            raise InputError(
                f"-pol {','.join(names)} cannot be honoured with solutions, a beam, -predict or -continue. "
                "Give Stokes parameters."
            )
    found = []
    for name in (name for name in names if name != "YX"):  # it is the conjugate of XY
        terms = {letter: complex(factor) for letter, factor in stokes_terms(name).items()} if hands else {name: 1 + 0j}
        real, imaginary = ({k: part for k, v in terms.items() if (part := getattr(v, a))} for a in ("real", "imag"))
        found.append(Polarisation(f"-{name}" * (len(names) > 1), _FITS_CODES[name], real))
        found += [Polarisation(f"-{name}i", _FITS_CODES[name], imaginary)] * bool(imaginary)
    return found

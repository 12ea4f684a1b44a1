"""The headers of the FITS images that we write.

They are plain cards: astropy.io.fits would triple the time that restore takes to start. The tests read them with it.
"""

import math
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.maths.stokes import STOKES
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.version import VERSION

BLOCK = 2880
CARD = 80
_LONGEST_TEXT = 68
_COMMENTARY = 72  # characters in a COMMENT or HISTORY card
_FRAMES: dict[str, dict[str, object]] = {
    "J2000": {"RADESYS": "FK5", "EQUINOX": 2000.0},
    "B1950": {"RADESYS": "FK4", "EQUINOX": 1950.0},
    "ICRS": {"RADESYS": "ICRS"},
}
_EARTH_RADIUS, _FLATTENING = 6378140.0, 1 / 298.2577  # the ellipsoid of the FITS standard


@dataclass(frozen=True)
class Header:
    """An image with the axes RA, DEC, FREQ and STOKES. In a cube, `frequency` and `bandwidth` are the first plane's."""

    grid: ImageGrid
    stokes: str
    frequency: float
    bandwidth: float
    unit: str = ""
    kind: str = "Intensity"
    beam: RestoringBeam | None = None
    observation: Observation | None = None
    comments: tuple[str, ...] = ()
    history: tuple[str, ...] = ()
    approximate: bool = False  # the pixels are only a picture of a model of sources
    channels: int = 1
    rest_frequency: float | None = None  # None: `frequency`
    has_beam_table: bool = False  # in place of `beam`

    @property
    def planes(self) -> str:
        """The Stokes parameters in the file. Its axis is linear, so IQV and IUV need all four planes."""
        return STOKES if self.stokes in ("IQV", "IUV") else self.stokes

    def encode(self) -> bytes:
        notes = [f"COMMENT {line}" for text in self.comments for line in textwrap.wrap(_printable(text), _COMMENTARY)]
        notes += [f"HISTORY {part}" for text in self.history for part in _history_parts(text)]
        return encode_cards(self._keywords(), notes)

    def _keywords(self) -> dict[str, object]:
        grid, codes = self.grid, [STOKES.index(letter) + 1 for letter in self.planes]
        cell = math.degrees(grid.cell)
        keywords: dict[str, object] = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 4}
        sizes = grid.width, grid.height, self.channels, len(codes)
        keywords |= {f"NAXIS{axis}": size for axis, size in enumerate(sizes, 1)}
        keywords |= {"EXTEND": True, "CASAMBM": True} if self.has_beam_table else {}
        keywords |= {"BUNIT": self.unit, "BTYPE": self.kind}
        if self.beam:
            angles = map(math.degrees, [self.beam.major, self.beam.minor, self.beam.angle])
            keywords |= dict(zip(["BMAJ", "BMIN", "BPA"], angles))
        axes = [
            ("RA---SIN", grid.width // 2 + 1.0, math.degrees(grid.centre.ra) % 360 % 360, -cell, "deg"),
            ("DEC--SIN", grid.height // 2 + 1.0, max(-90.0, min(90.0, math.degrees(grid.centre.dec))), cell, "deg"),
            ("FREQ", 1.0, float(self.frequency), float(self.bandwidth) or 1.0, "Hz"),
            ("STOKES", 1.0, float(codes[0]), float(codes[1] - codes[0] if codes[1:] else 1), ""),
        ]
        for axis, values in enumerate(axes, 1):
            keywords |= {f"{key}{axis}": v for key, v in zip(["CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"], values)}
        # Without LONPOLE an image centred on the north pole is read upside down.
        keywords |= {"LONPOLE": 180.0, "RESTFRQ": float(self.rest_frequency or self.frequency)}
        keywords |= {"ORIGIN": f"facetflow {VERSION}"}
        keywords |= _FRAMES[grid.centre.frame] | ({"FFAPPROX": True} if self.approximate else {})
        return keywords | (_observation_keywords(self.observation) if self.observation else {})


def encode_cards(keywords: Mapping[str, object], notes: Sequence[str] = ()) -> bytes:
    cards = [*(_card(key, value) for key, value in keywords.items()), *notes, "END"]
    text = "".join(card.ljust(CARD) for card in cards)
    return (text + " " * (-len(text) % BLOCK)).encode("ascii")


def _observation_keywords(observation: Observation) -> dict[str, object]:
    keywords: dict[str, object] = {
        "OBJECT": observation.field_name,
        "TELESCOP": observation.telescope,
        "SPECSYS": observation.spectral_frame or "TOPOCENT",
    }
    if len(observation.times) and 0 <= (start := float(observation.times[0])) < 1e11:
        date = (datetime(1858, 11, 17) + timedelta(seconds=start)).isoformat(timespec="milliseconds")
        keywords |= {"DATE-OBS": date, "MJD-OBS": start / 86400, "TIMESYS": "UTC"}
    x, y, z = map(float, observation.antenna_positions[min(observation.antennas_used, default=0)])
    if 6.3e6 < math.hypot(x, y, z) < 6.4e6:  # wcslib warns unless both forms of the position are there
        keywords |= {f"OBSGEO-{key}": value for key, value in zip("XYZLBH", (x, y, z, *_geodetic(x, y, z)))}
    return keywords


def _geodetic(x: float, y: float, z: float) -> tuple[float, float, float]:
    """Longitude and latitude in degrees, and height in metres."""
    eccentricity_squared, axis_distance = _FLATTENING * (2 - _FLATTENING), math.hypot(x, y)
    latitude = math.atan2(z, axis_distance)
    for _ in range(6):
        normal = _EARTH_RADIUS / math.sqrt(1 - eccentricity_squared * math.sin(latitude) ** 2)
        raised = z + eccentricity_squared * normal * math.sin(latitude)
        latitude = math.atan2(raised, axis_distance)
    return math.degrees(math.atan2(y, x)), math.degrees(latitude), math.hypot(raised, axis_distance) - normal


def _card(key: str, value: object) -> str:
    if isinstance(value, str):
        text = _printable(value)[:_LONGEST_TEXT]
        while len(text) + text.count("'") > _LONGEST_TEXT:
            text = text[:-1]
        return "{:<8}= '{:<8}'".format(key, text.replace("'", "''"))
    return f"{key:<8}= {'T' if value is True else repr(value).upper():>20}"


def _history_parts(text: str) -> Iterator[str]:
    """Parts that join into `text`, with all but printable ASCII written as Python's backslash escapes.

    Readers drop the spaces that end a card, so those start the next one.
    """
    text = "".join(letter if " " <= letter <= "~" else letter.encode("unicode_escape").decode() for letter in text)
    while text:
        yield (part := text[:_COMMENTARY].rstrip() or text[:_COMMENTARY])
        text = text[len(part) :]


def _printable(text: str) -> str:
    """FITS allows printable ASCII alone: accents are dropped, and other characters become `?`."""
    letters = (letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return "".join(letter if " " <= letter <= "~" else "?" for letter in letters)

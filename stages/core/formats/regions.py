"""DS9 region files in equatorial coordinates: reading, writing, and what lies inside them."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import Direction, convert_frame
from facetflow.stages.core.parsing.identify import FileKind, mistaken
from facetflow.stages.core.parsing.positions import mean_direction, parse_position
from facetflow.stages.core.parsing.quantities import parse_quantity, split_quantity
from facetflow.stages.core.parsing.text import line_error, numbered_lines, read_text, shown
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

MOST_SHAPES = 100_000

_FRAMES = {"fk5": "J2000", "j2000": "J2000", "icrs": "ICRS", "fk4": "B1950", "b1950": "B1950"}
_OTHER_FRAMES = re.compile("image|physical|galactic|ecliptic|linear|amplifier|detector|wcs[a-z]?")
_ANNOTATIONS = {"text", "line", "vector", "ruler", "compass", "projection", "segment", "composite"}
_SIZES = {"point": 0, "circle": 1, "box": 2, "ellipse": 2}
_COMMAND = re.compile(r"([-+]?)\s*+(?:(?:circle|box|diamond|cross|x|arrow|boxcircle) (?=point))?([a-z]\w*+)(.*)", re.I)
_LABEL = re.compile(r"""\btext\s*+=\s*+(?:\{([^{}]*+)\}|"([^"]*+)"|'([^']*+)'|([^\s,;]++))""", re.I)


@dataclass(frozen=True)
class Shape:
    kind: str  # polygon, point, circle, box or ellipse
    radec: np.ndarray  # (vertex, 2) radians; one row, the centre, unless it is a polygon
    frame: str
    line: int
    label: str = ""
    excluded: bool = False
    half_axes: tuple[float, float] = (0.0, 0.0)  # radians
    angle: float = 0.0  # of the first axis, from west through north

    def contains(self, radec: np.ndarray) -> np.ndarray:
        """Whether each of (position, 2), in this shape's frame, lies inside. Edges of polygons are great circles."""
        middle = mean_direction(self.radec)
        l, m, n = middle.lmn(radec).T
        if self.kind == "polygon":
            import shapely

            corners, depth = middle.lmn(self.radec), np.maximum(n, 1e-9)
            outline = shapely.Polygon(corners[:, :2] / np.maximum(corners[:, 2:], 1e-9))
            return (n > 0) & shapely.contains_xy(outline, l / depth, m / depth)
        distance, turn = np.arctan2(np.hypot(l, m), n), np.arctan2(m, -l) - self.angle
        along, across = distance * np.cos(turn) / self.half_axes[0], distance * np.sin(turn) / self.half_axes[1]
        return (np.maximum(abs(along), abs(across)) if self.kind == "box" else np.hypot(along, across)) <= 1


def read_regions(path: Path) -> list[Shape]:
    if message := mistaken(path, "a DS9 region file", FileKind.REGIONS):
        raise InputError(message)
    return parse_regions(read_text(path, "region file"), path)


def looks_like_regions(text: str) -> bool:
    return bool(
        re.search(rf"^[ \t]*+(?:(?:{'|'.join(_FRAMES)})[ \t]*+(?:;|$)|(?:point|polygon) ?\()", text, re.I | re.M)
    )


def parse_regions(text: str, path: Path) -> list[Shape]:
    """The shapes in the file's order, without annotations such as text and rulers."""
    shapes: list[Shape] = []
    frame = None
    for number, command, comment in _commands(text, path):
        try:
            match = _COMMAND.fullmatch(command)
            if not match:
                raise ValueError(f"found {shown(command)}, but expected a DS9 shape such as polygon(...)")
            word = match[2].lower()
            if _OTHER_FRAMES.fullmatch(word):
                raise ValueError(f"the coordinates are '{word}'. Save the regions from DS9 in fk5 or icrs")
            if word in _FRAMES:
                if match[3].strip():
                    raise ValueError(f"{shown(match[3])} follows the frame. Put each shape on a line of its own")
                frame = _FRAMES[word]
            elif word not in _ANNOTATIONS:
                geometry = _geometry(word, match[3])
                label = next((part for part in found.groups() if part), "") if (found := _LABEL.search(comment)) else ""
                excluded = match[1] == "-" or bool(re.search(r"\binclude\s*+=\s*+0", comment))
                shapes.append(
                    Shape(word, geometry[0], frame or "J2000", number, label.strip(), excluded, *geometry[1:])
                )
                if frame is None:
                    log.warn(f"{path} names no frame before its shapes, which are read as fk5, in degrees.")
            if len(shapes) > MOST_SHAPES:
                raise ValueError(f"there are over {MOST_SHAPES} shapes. Use fewer")
        except ValueError as error:
            raise line_error(path, number, error) from None
    return shapes


def _commands(text: str, path: Path) -> Iterator[tuple[int, str, str]]:
    """Each command's line number, its text and the comment that holds its properties."""
    for number, line in numbered_lines(text, path):
        if re.match(r"global\b.*\binclude\s*+=\s*+0", line, re.I):
            raise line_error(path, number, "`global include=0` would exclude every shape. Put a minus before each")
        if re.match(r"#|global\b", line, re.I):
            continue
        # A semicolon ends a command even after its comment, unless it is in braces, brackets or a quoted label.
        for part in re.findall(r"""(?:\{[^{}]*+\}|\([^()]*+\)|="[^"]*+"|='[^']*+'|[^;])++""", line):
            command, hashed, comment = part.partition("#")
            if command.strip():
                yield number, command.strip(), comment
            if hashed and "=" not in comment:  # a remark, which runs to the end of the line
                break


def _geometry(kind: str, arguments: str) -> tuple[np.ndarray, tuple[float, float], float]:
    if kind != "polygon" and kind not in _SIZES:
        raise ValueError(
            f"{shown(kind)} is not a shape that can be used. Draw a polygon, box, circle, ellipse or point"
        )
    inner = arguments.strip().removesuffix("||").strip()  # the mark of a composite's member
    if inner.startswith("(") != inner.endswith(")"):
        raise ValueError("the shape's brackets do not match, or text follows them. Keep a shape on one line")
    words = re.findall(r"[^\s,;()]+", inner)
    if kind == "polygon":
        if len(words) % 2 or len(words) < 6:
            raise ValueError(f"a polygon needs three or more pairs of RA and Dec, but has {len(words)} numbers")
        return _positions(words), (0.0, 0.0), 0.0
    needed = 2 + _SIZES[kind]
    if len(words) not in (needed, needed + (_SIZES[kind] == 2)):
        raise ValueError(f"a {kind} needs RA, Dec and {_SIZES[kind]} sizes, but has {len(words)} numbers in all")
    sizes = [_size(word) / (2 if kind == "box" else 1) for word in words[2:needed]] or [0.0]
    if kind != "point" and min(sizes) < 1e-15:
        raise ValueError(f"the {kind}'s size must be above zero")
    return _positions(words[:2]), (sizes[0], sizes[-1]), _size(words[needed]) if words[needed:] else 0.0


def _positions(words: list[str]) -> np.ndarray:
    return np.array([parse_position(ra, dec, bare_degrees=True) for ra, dec in zip(words[::2], words[1::2])])


def _size(word: str) -> float:
    parts = split_quantity(word)
    if parts and parts[1].lower() in ("", "d", "r"):
        return parts[0] if parts[1].lower() == "r" else math.radians(parts[0])
    try:
        return parse_quantity(word, "rad")
    except ValueError:
        raise ValueError(f"found {shown(word)}, but expected an angle such as 0.5, 30' or 12\"") from None


def inside_shapes(shapes: Sequence[Shape], radec: np.ndarray, frame: str) -> np.ndarray:
    """Whether each position is in some shape and in no excluded one. With only exclusions, all else is inside."""
    areas = [shape for shape in shapes if shape.kind != "point"]
    positions = {name: convert_frame(radec, frame, name) for name in {shape.frame for shape in areas}}
    inside = np.full(len(radec), all(shape.excluded for shape in areas))
    for shape in sorted(areas, key=lambda shape: shape.excluded):
        inside[shape.contains(positions[shape.frame])] = not shape.excluded
    return inside


def format_facets(facets: Iterable[tuple[str, np.ndarray, np.ndarray]], centre: Direction) -> str:
    """A facet file as DS9, WSClean and DP3 read it, from each polygon's label, (vertex, 2) corners and point."""
    lines = ["# Region file format: DS9 version 4.1", "global color=green", "fk4" if centre.frame == "B1950" else "fk5"]
    for label, corners, point in facets:
        plain = re.sub(r"[^\w .+-]", "_", label, flags=re.ASCII)
        lines.append(f"polygon({_degrees(corners)}) # text={{{plain}}}")
        lines.append(f"point({_degrees(point)})")
    return "\n".join(lines) + "\n"


def _degrees(radec: np.ndarray) -> str:
    """With RA from 0 to 360, though a Measurement Set or a solution file may hold it negative."""
    pairs = np.degrees(radec).reshape(-1, 2).round(11)
    return ",".join(f"{ra % 360:.11f},{dec:.11f}" for ra, dec in pairs)

"""Lists of directions: plain text, DS9 points, the patches of a sky model, or a killMS table."""

import re
import tokenize
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.regions import Shape, looks_like_regions, parse_regions
from facetflow.stages.core.maths.geometry import convert_frame
from facetflow.stages.core.options.facets import MOST_FACETS
from facetflow.stages.core.parsing.positions import mean_direction, parse_position
from facetflow.stages.core.parsing.text import line_error, numbered_lines, read_text, shown, unquoted
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.text_model import is_patch, row_position
from facetflow.stages.core.sky.text_rows import has_format_line, parse_table

_COLUMN = re.compile(r"(?:(ra|dec?)_?(?:j2000)?[\s_(\[]*(deg(?:rees)?|rad(?:ians)?)?[)\]]?|(name))", re.IGNORECASE)
_FRAME_COLUMN = re.compile("frame|equinox|epoch|radesys|system", re.IGNORECASE)

Entry = tuple[str, tuple[float, float]]


@dataclass(frozen=True)
class Directions:
    names: tuple[str, ...]
    radec: np.ndarray  # (direction, 2), in the frame of the image


def read_directions(path: Path, frame: str) -> Directions:
    """Positions in the file are J2000, unless it is a DS9 file that says otherwise."""
    if path.suffix.lower() == ".npy":
        entries = _table_entries(path)
    elif looks_like_regions(text := read_text(path, "direction list")):
        entries = _region_entries(parse_regions(text, path), path)
    else:
        entries = _patch_entries(text, path) if has_format_line(text) else _text_entries(text, path)
    if not entries:
        raise InputError(f"{path} lists no direction. Give one a line, as in `name 12:30:49.4 +12.23.28`.")
    if len(entries) > MOST_FACETS:
        raise InputError(f"{path} lists {len(entries)} directions, but at most {MOST_FACETS} facets are allowed.")
    names = tuple(name or f"direction{index}" for index, (name, _) in enumerate(entries))
    return Directions(names, convert_frame([position for _, position in entries], "J2000", frame))


def _table_entries(path: Path) -> list[Entry]:
    try:
        table = np.load(path, mmap_mode="r", allow_pickle=False)
        radec = np.stack([table[name].ravel().astype(float) for name in ("ra", "dec")], -1)
    except OSError as error:
        raise InputError(f"The direction list {path} cannot be read: {error.strerror}. Check the path.") from None
    except (ValueError, IndexError, KeyError, TypeError, EOFError, SyntaxError, tokenize.TokenError):
        raise InputError(f"{path} is not a numpy table with the fields ra and dec. Give a ClusterCat.npy.") from None
    if not (np.abs(radec) <= [2 * np.pi, np.pi / 2]).all():
        raise InputError(f"{path} has positions that are not angles in radians. Give a ClusterCat.npy.")
    return [("", (ra, dec)) for ra, dec in radec]


def _region_entries(shapes: list[Shape], path: Path) -> list[Entry]:
    """The centres of all shapes but polygons. In a facet file, each polygon is followed by its point."""
    shapes = [shape for shape in shapes if not shape.excluded]
    following = [*(shape.kind for shape in shapes[1:]), ""]
    centred = [shape for shape in shapes if shape.kind != "polygon"]
    bare = [shape for shape, kind in zip(shapes, following) if shape.kind == "polygon" and kind != "point"]
    if bare and centred:
        log.warn(
            f"{path}: {len(bare)} polygons, from line {bare[0].line}, have no point after them and give no direction. "
            "To use polygons as facets, give the file as facets.regions."
        )
    return [(shape.label, tuple(convert_frame(shape.radec[0], shape.frame, "J2000"))) for shape in centred]


def _patch_entries(text: str, path: Path) -> list[Entry]:
    """The patches of a sky model, or its sources if it has none.

    A patch with no line of its own, or with no position or 0, 0 on it, lies at the mean of its sources.
    """
    stated: dict[str, tuple[float, float] | None] = {}
    members: dict[str, list[Entry]] = defaultdict(list)
    for number, row in parse_table(text, path).rows:
        try:
            if is_patch(row):
                stated[row["patch"]] = row_position(row) if row.get("ra") or row.get("dec") else None
            elif not any(stated.get(patch := row.get("patch", "")) or ()):
                members[patch].append((row.get("name", ""), row_position(row)))
        except ValueError as error:
            raise line_error(path, number, error) from None
    patches: list[Entry] = []
    for name in filter(None, dict.fromkeys([*stated, *members])):
        if members[name] and not any(stated.get(name) or ()):
            mean = mean_direction(np.array([position for _, position in members[name]]))
            patches.append((name, (mean.ra, mean.dec)))
        elif position := stated[name]:
            patches.append((name, position))
    return patches or members[""]


def _text_entries(text: str, path: Path) -> list[Entry]:
    entries: list[Entry] = []
    columns: dict[str, tuple[int, str]] = {}
    width = 0
    for number, line in numbered_lines(text, path):
        if not entries and (header := _header(words := _fields(line.lstrip("# ")))):
            if frames := [word for word in words if _FRAME_COLUMN.fullmatch(word) and not line.startswith("#")]:
                log.warn(f"{path}: the column {frames[0]} is ignored, and every position is read as J2000.")
            # A comment may be prose, so only an uncommented header fixes the number of fields.
            columns, width = header, 0 if line.startswith("#") else len(words)
        elif any(fields := _fields(re.split(r"(?:^|\s)#", line, maxsplit=1)[0])):
            try:
                entries.append(_named_entry(fields, columns, width) if columns else _bare_entry(fields))
            except ValueError as error:
                raise line_error(path, number, error) from None
        if len(entries) > MOST_FACETS:
            raise line_error(path, number, f"there are over {MOST_FACETS} directions, the most facets allowed")
    return entries


def _fields(line: str) -> list[str]:
    """Commas come last, so that a decimal comma beside another separator is noticed."""
    bare = re.sub(r'(?<!\S)"[^"]*+"', "", line)
    separator = next((mark for mark in ";\t|," if mark in bare), None)
    if separator is None:
        fields = re.findall(r'"[^"]*+"|\S++(?: ++(?:deg|rad)\b| *+\((?:deg|rad)\))?', line)
    else:
        fields = re.findall(rf'( *+"[^"]*+" *+|[^{separator}]*+)[{separator}]', line + separator)
    return [unquoted(field) for field in fields]


def _header(fields: list[str]) -> dict[str, tuple[int, str]]:
    """The place and the unit, if any, of the columns ra, de and name; empty if this is no header."""
    columns = {}
    for place, field in enumerate(fields):
        if match := _COLUMN.fullmatch(field):
            columns[(match[3] or match[1][:2]).lower()] = place, (match[2] or "")[:3].lower()
    is_header = {"ra", "de"} <= set(columns) and abs(columns["ra"][0] - columns["de"][0]) == 1
    return columns if is_header else {}


def _named_entry(fields: list[str], columns: dict[str, tuple[int, str]], width: int) -> Entry:
    needed = max(place for place, _ in columns.values()) + 1
    if len(fields) < needed or (width and any(fields[width:])):
        raise ValueError(f"it has {len(fields)} fields, which does not fit the header. Look for a decimal comma")
    ra, dec = (
        fields[place] + (unit if re.fullmatch(r"[^:hd]*\d\.?", fields[place]) and fields[place].count(".") < 2 else "")
        for place, unit in (columns["ra"], columns["de"])
    )
    return fields[columns["name"][0]] if "name" in columns else "", parse_position(ra, dec, bare_degrees=True)


def _bare_entry(fields: list[str]) -> Entry:
    fields = [field for field in fields if field]
    if len(fields) not in (2, 3):
        raise ValueError(
            f"found {shown(fields)}, but expected RA and Dec, with or without a name. Use decimal points; "
            "for more columns, start with a header such as `name, ra, dec, flux`"
        )
    if len(fields) == 2:
        return "", parse_position(*fields, bare_degrees=True)
    readings, problem = [], None
    for name, ra, dec in fields, fields[2:] + fields[:2]:
        try:
            readings.append((name, parse_position(ra, dec, bare_degrees=True)))
        except ValueError as error:
            problem = problem or error
    if len(readings) == 2 or (readings and re.fullmatch(r"[-+]?[\d.]+", readings[0][0])):
        raise ValueError(f"which of {shown(fields)} are RA and Dec is ambiguous. Start with a header: `name ra dec`")
    if not readings:
        raise ValueError(problem)
    return readings[0]

"""The syntax of makesourcedb text: its header, its defaults and the fields of its rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from facetflow.stages.core.parsing.text import line_error, numbered_lines, shown, unquoted
from facetflow.stages.core.runtime.errors import InputError

_HEADER = re.compile(r"#?\s*+format\s*+=(.*)|#?\s*+\((.*)\)\s*+=\s*+format\b[\s,;]*+|(\W?name\W.*\bdec\b.*)", re.I)
_GROUPED = r"""\[[^\[\]]*+\]|'[^']*+'|"[^"]*+\""""
_EXAMPLE = "Format = Name, Type, Ra, Dec, I"


@dataclass(frozen=True)
class Table:
    """Columns are in lower case. A row maps each to its text, with the header's default for an empty field."""

    columns: tuple[str, ...]
    rows: Iterator[tuple[int, dict[str, str]]]  # with line numbers


def has_format_line(text: str) -> bool:
    return bool(re.search(r"^[ \t#]*+format[ \t]*+=|\)[ \t]*+=[ \t]*+format", text, re.I | re.M))


def parse_table(text: str, path: Path) -> Table:
    lines = numbered_lines(text, path, strip=False)  # a leading tab may mark an empty field
    for number, line in lines:
        match = _HEADER.fullmatch(
            re.sub(r'^"(format\s*+=)', r'\1"', line.strip(), flags=re.I)
        )  # a spreadsheet's quotes
        if match and not (match[3] and line.lstrip().startswith("#")):
            header = (match[1] or match[2] or match[3] or "").strip()
            break
        if not _is_remark(line):
            raise line_error(path, number, f"found {shown(line)} before any header. Start with `{_EXAMPLE}`")
    else:
        raise InputError(f"{path} has no header, so it is not a makesourcedb sky model. Start it with `{_EXAMPLE}`.")
    bare = re.sub(_GROUPED, "", header)
    separator = next((mark for mark in ",;|\t" if mark in bare), " ")
    defaults: dict[str, str] = {}
    order = []
    for field in filter(None, _fields(header, separator)):
        name, _, default = (part.strip() for part in unquoted(field).partition("="))
        column = re.sub(r"[\s_]", "", name.lower())
        if column in defaults and column != "dummy":
            raise line_error(path, number, f"the column {shown(name)} is repeated. Keep one")
        defaults[column] = unquoted(default.removeprefix("fixed"))
        if not default.startswith("fixed"):  # a fixed value has no field in the rows
            order.append(column)
    if missing := [name for name in ("Ra", "Dec", "I") if name.lower() not in defaults]:
        raise line_error(path, number, f"the header lacks {', '.join(missing)}. It needs at least `{_EXAMPLE}`")

    def rows() -> Iterator[tuple[int, dict[str, str]]]:
        for number, row in lines:
            if _is_remark(row) or row.strip() == line.strip():  # joined files repeat their header
                continue
            fields = _fields(re.split(r"\s#", row, maxsplit=1)[0] if "#" in row else row, separator)
            if any(fields[len(order) :]):
                raise line_error(
                    path,
                    number,
                    f"it has {len(fields)} fields, but the header names {len(order)}. Look for a decimal comma, "
                    "or a list without its brackets",
                )
            given = {name: unquoted(field) for name, field in zip(order, fields) if field}
            # A default Type must not turn a patch's row into a source.
            is_patch = not (given.get("name") or given.get("type")) and given.get("patch")
            yield number, given if is_patch else defaults | {name: field for name, field in given.items() if field}

    return Table(tuple(defaults), rows())


def _is_remark(line: str) -> bool:
    if line.lstrip().startswith("#"):
        return not re.search(r"=\s*+format\b", line, re.I)  # a second, different header must not pass unseen
    return not line.strip(",;| \t")


def _fields(line: str, separator: str) -> list[str]:
    """The stripped fields of a line. Brackets and quotes protect a separator."""
    if separator == " ":
        return re.findall(rf"(?:{_GROUPED}|\S)++", line)
    if "'" not in line and '"' not in line and "[" not in line:
        return [field.strip() for field in line.split(separator)]
    pattern = rf"((?:[^{separator}\['\"]++|{_GROUPED}|[^{separator}])*+)[{separator}]"
    return [field.strip() for field in re.findall(pattern, line + separator)]

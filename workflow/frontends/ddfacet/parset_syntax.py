"""The options of a DDFacet parset, as text. Nothing in it is evaluated."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from facetflow.stages.core.parsing.text import line_error, numbered_lines, read_text, shown, unquoted
from facetflow.stages.core.runtime.errors import InputError

LARGEST_PARSET = 1 << 20  # bytes

_SECTION = re.compile(r"\[\s*+([\w-]++)\s*+\]\s*+(?:[#;].*)?")
_OPTION = re.compile(r"(?:--)?([\w.|-]++)\s*+[=:](.*)")


@dataclass(frozen=True)
class Entry:
    name: str  # Section-Option, as the file spells it
    text: str  # empty for None
    line: int = 0  # 0 if it is not from a parset

    @property
    def items(self) -> list[str]:
        """The members of a list, with or without its brackets."""
        inner = self.text[1:-1] if self.text[:1] + self.text[-1:] in ("[]", "()") else self.text
        return [item for word in inner.split(",") if (item := unquoted(word)) and item != "None"]


def read_parset(path: Path) -> dict[str, Entry]:
    """By `section-option` in lower case. An option may also stand as Section-Option, as on a command line."""
    entries: dict[str, Entry] = {}
    section, margin, in_help = "", math.inf, False  # lines indented beyond the margin continue an option
    for number, raw in numbered_lines(read_text(path, "parset", LARGEST_PARSET), path, strip=False):
        line, indent = raw.strip(), len(raw) - len(raw.lstrip())
        if line.startswith(("#", ";")):
            continue
        heading, match = _SECTION.fullmatch(line), _OPTION.fullmatch(line)
        if indent > margin and (in_help or not (match or heading)):
            if not in_help:
                raise line_error(path, number, f"{shown(line)} continues the value above. Put a value on one line")
            continue  # more of the help that follows a value
        if heading:
            section, margin = heading[1], math.inf
        elif not match:
            raise line_error(path, number, f"found {shown(line)}, but expected `[Section]` or `Option = value`")
        else:
            margin, in_help = indent, "#" in match[2] or match[1].startswith("_")
            option = match[1].partition("|")[0]
            if not section and "-" not in option:
                raise line_error(path, number, f"{option} is in no [Section]. Is this a DDFacet parset, and not DP3's?")
            name = option if "-" in option else f"{section}-{option}"
            if name.lower() in entries:
                raise line_error(path, number, f"{name} is repeated from line {entries[name.lower()].line}. Keep one")
            text = re.split(r"(?:^|\s)#|#\s", match[2], maxsplit=1)[0].strip()
            text = text if "," in text and text.count(text[0]) > 2 else unquoted(text)  # 'a', 'b' is not one text
            if not option.startswith("_"):
                entries[name.lower()] = Entry(name, "" if text.lower() == "none" else text, number)
    if not entries:
        raise InputError(f"{path} has no option in it. Give a DDFacet parset, or a Measurement Set.")
    return entries

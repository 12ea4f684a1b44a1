"""The one place where text files that people wrote are decoded."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path

from facetflow.stages.core.parsing.identify import TEXT_KINDS, mistaken
from facetflow.stages.core.parsing.quantities import NUMBER
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

LARGEST_TEXT = 16 << 20  # bytes, unless a format has a limit of its own
LONGEST_LINE = 1 << 20  # characters

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Line ends, and what word processors and web pages leave in pasted text.
_PLAIN = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " "}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
# A Markdown fence, or Excel's note of the separator. Their lines are left blank, to keep the numbering.
_WRAPPING = re.compile(r'^```\w* *$|\A"?sep=."?$', re.MULTILINE | re.IGNORECASE)
_NUMBER = re.compile(NUMBER, re.ASCII)
_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")


def read_text(path: Path, what: str, limit: int = LARGEST_TEXT) -> str:
    """A file's text, with Unix line ends. `what` names its kind in messages, as in "sky model"."""
    if message := mistaken(Path(path), f"a {what}", *TEXT_KINDS):
        raise InputError(message)
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1) if Path(path).stat().st_size <= limit else None
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}. Check the path.") from None
    if data is None or len(data) > limit:
        raise InputError(f"{path} is over {limit >> 20} MiB, the limit for a {what}. Check that it is the right file.")
    text = _decode(data, path).rstrip("\x1a\0")
    if _CONTROL.search(text):
        raise InputError(f"{path} is not a text file, but a {what} must be one. Check that it is the right file.")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return _WRAPPING.sub("", text) if "```" in text or text[:5].lower().lstrip('"').startswith("sep=") else text


def _decode(data: bytes, path: Path) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"{path} is not valid {marked.upper()} text. Save it again as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        if not _CONTROL.search(text):
            line = data.count(b"\n", 0, error.start) + 1
            log.warn(f"{path} is not UTF-8 (line {line}) and is read as Windows-1252. If that is wrong, save as UTF-8.")
        return text


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    head = data[:4096]
    for name, zeros, letters in ("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2]):
        if zeros.count(0) > len(zeros) / 2 > letters.count(0):
            return name
    return None


def numbered_lines(text: str, path: Path, *, strip: bool = True) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers from 1."""
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > LONGEST_LINE:
            raise line_error(path, number, f"it has over {LONGEST_LINE} characters. Check that it is the right file")
        if stripped := line.strip():
            yield number, stripped if strip else line


def line_error(path: Path, number: int, reason: object) -> InputError:
    return InputError(f"{path}, line {number}: {reason}.")


def shown(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] + text[-1] in _QUOTES else text


def parse_number(text: str, what: str) -> float:
    """A finite decimal number. Raises ValueError with the reason."""
    plain = text.strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain)):
        raise ValueError(f"{what} is {shown(text)}, but expected a finite number, with a decimal point if any")
    return value

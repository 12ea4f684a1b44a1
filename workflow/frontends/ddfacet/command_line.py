"""DDF.py's command line: a parset, if any, and options as `--Section-Key=value` or `--Section-Key value`."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from facetflow.stages.core.parsing.text import shown, unquoted
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.ddfacet.defaults import DEFAULTS, OLD_NAMES, default_entries
from facetflow.workflow.frontends.ddfacet.parset_syntax import Entry, read_parset


@dataclass(frozen=True)
class CommandLine:
    entries: dict[str, Entry]  # every option, by `section-option` in lower case
    parset: Path | None


def read_command_line(words: Sequence[str]) -> CommandLine:
    """The last word for an option holds; then the parset; then DDFacet's default."""
    entries, given, parsets, left = default_entries(), [], [], list(reversed(words))
    while left:
        word = left.pop()
        if not word.startswith("-"):
            parsets.append(word)
            continue
        name, has_value, text = word.removeprefix("--").partition("=")
        if _key(name) not in entries:
            close = difflib.get_close_matches(name[:60], DEFAULTS, 1)
            advice = f"Did you mean --{close[0]}?" if close else "See --help."
            raise InputError(f"{shown(word.partition('=')[0])} is not an option of DDFacet 1.0. {advice}")
        if not has_value and (not left or left[-1].startswith("--")):
            raise InputError(f"{word} has no value. Write {word}=VALUE.")
        text = text if has_value else left.pop()
        if not text.isprintable():
            raise InputError(f"--{name} is {shown(text)}, which has a character that a parset cannot hold. Remove it.")
        text = text.strip() if "," in text else unquoted(text)
        given.append(Entry(name, "" if text.lower() == "none" else text))
    if len(parsets) > 1:
        raise InputError(
            f"{shown(parsets[0])} and {shown(parsets[1])} belong to no option, but only one parset can be given. "
            "Write a list without spaces."
        )
    parset = Path(parsets[0]) if parsets else None
    if parset and not parsets[0].isprintable():
        raise InputError(f"{shown(parsets[0])} belongs to no option, and is not the name of a parset. See --help.")
    stored = read_parset(parset).values() if parset else ()
    for entry in [*sorted(stored, key=lambda entry: entry.name.lower() not in OLD_NAMES), *given]:
        if (key := _key(entry.name)) in entries:
            entries[key] = replace(entry, name=entries[key].name)
        else:
            log.warn(f"{parset}, line {entry.line}: {entry.name} is not an option of DDFacet 1.0, and is passed over.")
    return CommandLine(entries, parset)


def _key(name: str) -> str:
    return OLD_NAMES.get(name.lower(), name.lower())

"""A translation under way: the options not yet dealt with, the settings so far, and what the user must be told."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options, kinds
from facetflow.stages.core.options.declare import walk
from facetflow.stages.core.parsing.text import line_error, parse_number, shown
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.frontends.ddfacet.parset_syntax import Entry
from facetflow.workflow.settings.config_text import Setting

_KINDS = {key: declared.metadata["kind"] for key, declared in walk(Options)}


class Translation:
    def __init__(self, entries: dict[str, Entry], path: Path | None) -> None:
        self.path, self.left = path, dict(entries)
        self.settings: list[Setting] = []
        self.changed: list[str] = []
        self.lost: list[str] = []  # dropped, though they shaped the image
        self.dropped: dict[str, list[str]] = defaultdict(list)  # names by reason

    def take(self, *names: str) -> Entry | None:
        """The first of these options that has a value. Each counts as dealt with."""
        given = [entry for name in names if (entry := self.left.pop(name.lower(), None))]
        chosen = next((entry for entry in given if entry.items), None)
        for entry in given:
            if entry is not chosen:
                self.drop(entry, f"{chosen.name} says the same" if chosen and entry.items else "not set")
        return chosen

    def set(self, entry: Entry, key: str, value: Any, changed: str = "", also: Sequence[Entry] = ()) -> None:
        """`changed` says how the meaning differs; `also` are further options that went into the value."""
        try:
            _KINDS[key].parse(value)
        except ValueError as error:
            raise self.error(entry, f"as {key}, {error}") from None
        for earlier in [setting for setting in self.settings if setting.key == key != "solutions"]:
            self.settings.remove(earlier)
            self.dropped[f"{entry.name} overrules it"].append(earlier.why)
        self.settings.append(Setting(key, value, ", ".join(source.name for source in (entry, *also))))
        if changed:
            self.changed.append(f"{entry.name} = {entry.text}: {changed}.")

    def copy(self, name: str, key: str, unit: str | None = None, changed: str = "") -> None:
        """An option that is text, or with a `unit`, even an empty one, a number."""
        if entry := self.take(name):
            number = None if unit is None else self.number(entry)
            self.set(entry, key, entry.text if unit is None else f"{number}{unit}" if unit else number, changed)

    def drop(self, entry: Entry, reason: str) -> None:
        self.dropped[reason].append(entry.name)

    def drop_all(self, pattern: str, reason: str) -> None:
        for name in [name for name in self.left if re.fullmatch(pattern, name, re.IGNORECASE)]:
            self.drop(self.left.pop(name), reason)

    def lose(self, entry: Entry, reason: str) -> None:
        self.lost.append(f"{entry.name} = {entry.text}: {reason}.")

    def value(self, key: str) -> Any:
        return next((setting.value for setting in self.settings if setting.key == key), None)

    def error(self, entry: Entry, reason: object) -> InputError:
        message = f"{entry.name} is {shown(entry.text)}, but {reason}"
        return line_error(self.path, entry.line, message) if self.path and entry.line else InputError(f"{message}.")

    def numbers(self, entry: Entry, *counts: int) -> list[float]:
        """Whole ones as integers. `counts` are the lengths allowed, if not any."""
        try:
            values = [parse_number(item, "it") for item in entry.items]
        except ValueError:
            raise self.error(entry, "expected plain numbers") from None
        if counts and len(values) not in counts:
            raise self.error(entry, f"expected {' or '.join(map(str, counts))} number(s), with a decimal point if any")
        return [int(value) if value.is_integer() and abs(value) < 1e15 else value for value in values]

    def number(self, entry: Entry) -> float:
        return self.numbers(entry, 1)[0]

    def flag(self, entry: Entry) -> bool:
        try:
            return kinds.boolean().parse(entry.text)
        except ValueError as error:
            raise self.error(entry, error) from None

    def choice(self, entry: Entry, meanings: dict[str, Any], text: str | None = None) -> Any:
        for word, meaning in meanings.items():
            if word.lower() == (text or entry.text).lower():
                return meaning
        raise self.error(entry, f"only {', '.join(meanings)} can be translated")

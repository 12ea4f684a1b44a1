"""YAML as a config needs it: bounded, with repeated keys refused and every value left as it was typed.

Each option parses its own text, so YAML 1.1 never turns `no` into false, `010` into 8 or `12:30` into 750.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from facetflow.stages.core.options.declare import canonical_key
from facetflow.stages.core.parsing.text import shown
from facetflow.stages.core.runtime.errors import InputError

DEEPEST_NESTING = 20
MOST_VALUES = 200_000  # with aliases written out

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = r"!|tag:yaml\.org,2002:(str|int|float|bool|null|seq|map|timestamp|merge|python/(tuple|str|unicode))"


def parse_yaml(text: str, source: str) -> Any:
    """Dicts, lists, text and None. `source` names the text in messages."""
    try:
        return _Builder(yaml.parse(text, _LOADER), source).document()
    except yaml.MarkedYAMLError as error:
        lines = text.split("\n")
        marks = [min(mark.line, len(lines) - 1) for mark in (error.problem_mark, error.context_mark) if mark] or [0]
        near = "\n".join(lines[index] for index in marks)
        raise InputError(f"{source}, line {marks[0] + 1}: not valid YAML ({error.problem}). {_advice(near)}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{source} holds a character that YAML does not allow. Save it again as UTF-8.") from None


def _advice(lines: str) -> str:
    if "\t" in lines:
        return "Use spaces in place of tabs."
    if "*" in lines:
        return "Put quotes round a glob, as in '*.ms'."
    return "Check the indentation and brackets, write `key: value` with a space, and quote text with : or # in it."


class _Builder:
    """Works on the parser's events, so that a limit stops it before the rest is read."""

    def __init__(self, events: Iterator[yaml.Event], source: str) -> None:
        self._events, self._source = events, source
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # the value, its count of values and its height
        self._count = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 1)[0]) is not None:
                if found is not None:
                    raise self._error(event, "a second YAML document starts here. Remove the `---` above it")
                found = value
        return found

    def _error(self, event: yaml.Event, reason: str) -> InputError:
        return InputError(f"{self._source}, line {event.start_mark.line + 1 if event.start_mark else 1}: {reason}.")

    def _take(self, event: yaml.Event, count: int, depth: int) -> None:
        self._count += count
        if depth > DEEPEST_NESTING:
            raise self._error(event, f"values nest more than {DEEPEST_NESTING} deep. Check the brackets")
        if self._count > MOST_VALUES:
            raise self._error(event, f"there are over {MOST_VALUES} values, with aliases written out. Use fewer")

    def _value(self, event: yaml.NodeEvent, depth: int) -> tuple[Any, int]:
        """The value that starts at `event`, and how many levels it has."""
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} is read as an unknown alias. {_advice('*').rstrip('.')}")
            value, count, height = self._anchors[event.anchor]
            self._take(event, count, depth + height - 1)
            return value, height
        if (tag := getattr(event, "tag", None)) and not re.fullmatch(_PLAIN_TAGS, tag):
            raise self._error(event, f"the YAML tag {shown(tag)} has no meaning here. Write the value itself")
        before, height = self._count, 1
        self._take(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            self._take(event, len(event.value) // 100, depth)  # so that aliases cannot multiply a long text
            value = None if not event.style and event.value in _NULLS else event.value
        else:
            members = []
            while isinstance(inner := next(self._events), yaml.NodeEvent):
                member, below = self._value(inner, depth + 1)
                members.append((inner, member))
                height = max(height, below + 1)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = [member for _, member in members] if is_list else self._mapping(members)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before, height
        return value, height

    def _mapping(self, members: list[tuple[yaml.NodeEvent, Any]]) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        seen = set()
        for (event, key), (_, value) in zip(members[::2], members[1::2]):
            if not isinstance(key, str):
                raise self._error(event, f"found {shown(key)} where a key belongs. Quote text that has braces in it")
            if canonical_key(key) in seen:
                raise self._error(event, f"the key {shown(key)} is repeated. Keep one, or merge their contents")
            seen.add(canonical_key(key))
            if key != "<<":
                own[key] = value
                continue
            for base in value if isinstance(value, list) else [value]:
                if not isinstance(base, dict):
                    raise self._error(event, "`<<` merges mappings only")
                inherited = base | inherited
        return inherited | own

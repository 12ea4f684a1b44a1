"""Options are dataclass fields, declared once. Validation, flags, the schema and the reference follow from them."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, Field, field, fields
from typing import Any, TypeVar

from facetflow.stages.core.options.kinds import Kind
from facetflow.stages.core.parsing.text import shown
from facetflow.stages.core.runtime.errors import InputError

Section = TypeVar("Section")
REQUIRED: Any = MISSING


def option(kind: Kind, default: Any, help: str) -> Any:
    """A field of an options class. `default` is spelt as in a config, or is REQUIRED."""
    metadata = {"kind": kind, "help": help}
    if default is REQUIRED:
        return field(metadata=metadata, kw_only=True)
    return field(default=kind.parse(default), metadata=metadata, kw_only=True)


def section(cls: type, help: str) -> Any:
    """A field that holds another options class."""
    metadata = {"section": cls, "help": help}
    if any(is_required(declared) for _, declared in walk(cls)):
        return field(metadata=metadata, kw_only=True)
    return field(default_factory=cls, metadata=metadata, kw_only=True)


def is_required(declared: Field[Any]) -> bool:
    return declared.default is MISSING and declared.default_factory is MISSING


def walk(cls: type, prefix: str = "") -> Iterator[tuple[str, Field[Any]]]:
    """Every option of `cls` and of its sections, with its dotted key."""
    for declared in fields(cls):
        if "section" in declared.metadata:
            yield from walk(declared.metadata["section"], f"{prefix}{declared.name}.")
        else:
            yield prefix + declared.name, declared


def parse_options(cls: type[Section], values: Any, prefix: str = "") -> Section:
    """Build `cls` from a mapping as YAML gives it. The InputError lists every problem, one to a line."""
    problems: list[str] = []
    result = _parse(cls, values, prefix, problems)
    if problems:
        raise InputError("\n".join(problems))
    return result


def _parse(cls: Any, values: Any, prefix: str, problems: list[str]) -> Any:
    declared = {entry.name: entry for entry in fields(cls)}
    if values is not None and not isinstance(values, Mapping):
        where = prefix.rstrip(".") or "the config"
        problems.append(f"{where}: found {shown(values)}, but expected keys such as `{next(iter(declared))}: ...`.")
        return None
    given: dict[str, Any] = {}
    for key, value in (values or {}).items():
        name = canonical_key(key)
        if name not in declared:
            problems.append(f"{prefix}{key}: unknown key. {_suggestion(cls, name, prefix)}")
        elif name in given:
            problems.append(f"{prefix}{name}: given twice, in different spellings. Keep one.")
        else:
            given[name] = value
    parsed = {}
    for name, entry in declared.items():
        if "section" in entry.metadata:
            parsed[name] = _parse(entry.metadata["section"], given.get(name), f"{prefix}{name}.", problems)
        elif given.get(name) is not None:
            try:
                parsed[name] = entry.metadata["kind"].parse(given[name])
            except ValueError as error:
                problems.append(f"{prefix}{name}: found {shown(given[name])}, but {error}.")
        elif is_required(entry):
            problems.append(f"{prefix}{name}: missing. {entry.metadata['help']}")
    return None if problems else cls(**parsed)


def canonical_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def _suggestion(cls: type, name: str, prefix: str) -> str:
    own = [entry.name for entry in fields(cls)]
    nested = {key.rpartition(".")[2]: key for key, _ in walk(cls)} | {key: key for key in own}
    if near := difflib.get_close_matches(name, nested, 1):
        return f"Did you mean {prefix}{nested[near[0]]}?"
    return f"Valid keys here: {', '.join(own)}."


def dump_options(options: Any) -> dict[str, Any]:
    """The inverse of `parse_options`: plain values, ready for YAML or JSON."""
    return {
        entry.name: (dump_options if "section" in entry.metadata else entry.metadata["kind"].dump)(
            getattr(options, entry.name)
        )
        for entry in fields(options)
    }


def json_schema(cls: type) -> dict[str, Any]:
    properties = {}
    for entry in fields(cls):
        if "section" in entry.metadata:
            described = json_schema(entry.metadata["section"])
        else:
            kind = entry.metadata["kind"]
            described = kind.schema | ({} if is_required(entry) else {"default": kind.dump(entry.default)})
        properties[entry.name] = {"description": entry.metadata["help"], **described}
    required = [entry.name for entry in fields(cls) if is_required(entry)]
    return {"type": "object", "properties": properties, "required": required, "additionalProperties": False}


def record_of(cls: type, shorthand: str) -> Kind:
    """An options class as a kind, for lists of mappings. A bare value stands for `{shorthand: value}`."""

    def parse(value: Any) -> Any:
        try:
            return parse_options(cls, value if isinstance(value, Mapping) else {shorthand: value})
        except InputError as error:
            raise ValueError(str(error).replace("\n", " ").rstrip(".")) from None

    keys = ", ".join(entry.name for entry in fields(cls))
    return Kind(f"{{{keys}}}", {"anyOf": [{"type": "string"}, json_schema(cls)]}, parse, dump_options)

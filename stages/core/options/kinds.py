"""The kinds of value that an option can take: how each is read, written back and described."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from facetflow.stages.core.parsing.quantities import parse_quantity, split_quantity


@dataclass(frozen=True)
class Kind:
    """`parse` takes what YAML gives and raises ValueError with the reason; `dump` is its inverse."""

    description: str
    schema: dict[str, Any]
    parse: Callable[[Any], Any]
    dump: Callable[[Any], Any] = lambda value: value


def _in_range(value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise ValueError(f"it must be {_range_text(low, high)}")


def _range_text(low: float, high: float) -> str:
    return f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"


def _plain_number(value: Any) -> float:
    parts = split_quantity(value)
    if parts is None or parts[1]:
        raise ValueError("expected a plain number, with a decimal point if any")
    return parts[0]


def number(low: float = 0, high: float = math.inf) -> Kind:
    def parse(value: Any) -> float:
        _in_range(result := _plain_number(value), low, high)
        return result

    return Kind(f"number, {_range_text(low, high)}", {"type": ["number", "string"]}, parse)


def integer(low: int = 0, high: float = math.inf) -> Kind:
    def parse(value: Any) -> int:
        if not (result := _plain_number(value)).is_integer():
            raise ValueError("expected a whole number")
        _in_range(result, low, high)
        return int(result)

    return Kind(f"integer, {_range_text(low, high)}", {"type": "integer", "minimum": low}, parse)


def boolean() -> Kind:
    words = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}

    def parse(value: Any) -> bool:
        if (word := str(value).strip().lower()) not in words:
            raise ValueError("expected true or false")
        return words[word]

    return Kind("true or false", {"type": "boolean"}, parse)


def text(description: str = "text") -> Kind:
    def parse(value: Any) -> str:
        if not isinstance(value, str | int) or isinstance(value, bool) or not str(value).strip() or "\0" in str(value):
            raise ValueError(f"expected {description}")
        return str(value)

    return Kind(description, {"type": "string"}, parse)


def choice(*words: str) -> Kind:
    def parse(value: Any) -> str:
        for word in words:
            if str(value).strip().lower() == word.lower():
                return word
        raise ValueError(f"expected one of {', '.join(words)}")

    return Kind(", ".join(words), {"enum": list(words)}, parse)


def quantity(unit: str, description: str, *, signed: bool = False, zero: bool = False) -> Kind:
    """A value with a unit, held in `unit` (see `parse_quantity`). It is positive unless allowed otherwise."""

    def parse(value: Any) -> float:
        result = parse_quantity(value, unit)
        if not math.isfinite(result):
            raise ValueError("it is too large")
        if not signed and (result < 0 or (result == 0 and not zero)):
            raise ValueError("it must not be negative" if zero else "it must be above zero")
        return result

    return Kind(description, {"type": "string"}, parse, lambda value: _dump_quantity(value, unit))


def _dump_quantity(value: float, unit: str) -> str:
    """The shortest spelling that reads back as the same number."""
    spellings = [f"{value!r}{unit}"]
    for other in {"rad": ["arcsec", "arcmin", "deg"], "byte": ["B", "MB", "GB"]}.get(unit, []):
        spelt = f"{value / parse_quantity(f'1{other}', unit):.15g}{other}"
        if split_quantity(spelt) and parse_quantity(spelt, unit) == value:  # it may have overflowed
            spellings.append(spelt)
    return min(spellings, key=len)


def angle(*, signed: bool = False, zero: bool = False) -> Kind:
    return quantity("rad", "angle", signed=signed, zero=zero)


def optional(kind: Kind, word: str = "auto") -> Kind:
    """`kind`, or `word`, which is held as None."""

    def parse(value: Any) -> Any:
        return None if value is None or str(value).strip().lower() == word else kind.parse(value)

    return Kind(
        f"{kind.description}; or {word}",
        {"anyOf": [kind.schema, {"enum": [word, None]}]},
        parse,
        lambda value: word if value is None else kind.dump(value),
    )


def list_of(kind: Kind, longest: int = 100_000) -> Kind:
    """A tuple of values; a single value stands for a list of one."""

    def parse(value: Any) -> tuple[Any, ...]:
        items = value if isinstance(value, list | tuple) else [value]
        if len(items) > longest:
            raise ValueError(f"the list has {len(items)} entries, and at most {longest} are allowed")
        return tuple(kind.parse(item) for item in items)

    return Kind(
        f"list of: {kind.description}",
        {"anyOf": [kind.schema, {"type": "array", "items": kind.schema}]},
        parse,
        lambda values: [kind.dump(value) for value in values],
    )


def tuple_of(description: str, *kinds: Kind) -> Kind:
    """A list of fixed length, each entry of its own kind."""

    def parse(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple) or len(value) != len(kinds):
            raise ValueError(f"expected {description}")
        return tuple(kind.parse(item) for kind, item in zip(kinds, value))

    return Kind(
        description,
        {"type": "array", "prefixItems": [kind.schema for kind in kinds], "minItems": len(kinds), "items": False},
        parse,
        lambda values: [kind.dump(value) for kind, value in zip(kinds, values)],
    )

"""The values of WSClean's flags. Each reader takes one word, and raises ValueError with what it expected."""

import math
import re
from collections.abc import Callable
from typing import Any

from facetflow.stages.core.parsing.quantities import parse_quantity, split_quantity

Reader = Callable[[str], Any]
POLARISATIONS = ("I", "Q", "U", "V", "RR", "LL", "XX", "YY", "XY", "YX")


def text(word: str) -> str:
    if not word or not word.isprintable():
        raise ValueError("expected a name")
    return word


def whole(least: int = 0) -> Reader:
    def read(word: str) -> int:
        # Pipelines written in Python pass 1e6 and 2048.0 too.
        number, unit = split_quantity(word) or (-1.0, "")
        if unit or not least <= number < 1e18 or not number.is_integer():
            raise ValueError(f"expected a whole number, {least} or more")
        return int(number)

    return read


def number(least: float = 0, most: float = math.inf) -> Reader:
    def read(word: str) -> float:
        value, unit = split_quantity(word) or (math.nan, "")
        if unit or not least <= value <= most:
            limits = f" from {least:g} to {most:g}" if most < math.inf else f", {least:g} or more" * (least > -math.inf)
            raise ValueError(f"expected a number{limits}")
        return value

    return read


def quantity(unit: str, bare: str, signed: bool = False) -> Reader:
    """In `unit`. A number alone is in the unit `bare`."""

    def read(word: str) -> float:
        is_bare = (split_quantity(word) or (0, "?"))[1] == ""
        value = parse_quantity(word + bare * is_bare, unit)
        if not math.isfinite(value) or (value < 0 and not signed):
            raise ValueError("it must be finite and not negative")
        return value

    return read


def choice(*names: str) -> Reader:
    def read(word: str) -> str:
        if word.lower() not in names:
            raise ValueError(f"expected one of {', '.join(names)}")
        return word.lower()

    return read


def several(reader: Reader) -> Reader:
    return lambda word: [reader(part) for part in word.split(",")]


def fields(word: str) -> str | list[int]:
    return word if word == "all" else several(whole())(word)


def polarisations(word: str) -> list[str]:
    """In any case, with or without commas."""
    names = re.findall(r"[RL]{2}|[XY]{2}|[^, /]", word.upper())
    if not names or not set(names) <= set(POLARISATIONS):
        raise ValueError(f"expected some of {', '.join(POLARISATIONS)}")
    return [name for name in POLARISATIONS if name in names]

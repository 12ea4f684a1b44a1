"""Which FITS files hold the beam of which antenna."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.parsing.text import read_text
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

UNITY = "unity"
_DEFAULT = ("default", "cmd::default")
_VARIABLE = re.compile(r"\$\((\w+)\)|\$(corr|xy|reim|realimag|stype)\b", re.IGNORECASE)


def json_files(options: BeamOptions) -> list[Path]:
    entries = [entry for entry in options.files or () if entry.lower().endswith(".json")]
    return [
        Path(name.strip()) for entry in entries for name in ([entry] if Path(entry).is_file() else entry.split(","))
    ]


def patterns_by_antenna(options: BeamOptions, antennas: Sequence[str]) -> list[tuple[str, ...]]:
    """For each antenna, the file patterns to choose from, with its type filled in."""
    if not options.files:
        raise InputError('beam.model is fits, but beam.files is not set. Add `files: "beam_$(corr)_$(reim).fits"`.')
    rules, patterns = _rules_and_patterns(options)
    return [_own_patterns(antenna, _type_of(antenna, rules), patterns) for antenna in antennas]


def warn_of_idle_rules(options: BeamOptions, antennas: Sequence[str]) -> None:
    """A misspelt rule would leave its antennas with the default type. A JSON file may name absent antennas, though."""
    expressions = [(rule, kind) for rule, kind in _rules_and_patterns(options)[0] if rule.startswith("~")]
    for rule, kind in dict.fromkeys([*options.antenna_types, *expressions]):
        if not any(_type_of(antenna, [(rule, kind)]) for antenna in antennas):
            log.warn(f"beam: the rule {rule!r} for type {kind} matches no antenna. They have names like {antennas[0]}.")


def _rules_and_patterns(options: BeamOptions) -> tuple[list[tuple[str, str]], dict[str, list[str]]]:
    """(antenna rule, type) pairs, and the file patterns of each type."""
    rules = list(options.antenna_types)
    patterns = {"default": [entry for entry in options.files or () if not entry.lower().endswith(".json")]}
    for path in json_files(options):
        try:
            for block in json.loads(read_text(path, "beam description")).values():
                if unknown := sorted(block.keys() - {"patterns", "define-stationtypes"}):
                    log.warn(f'{path}: {", ".join(unknown)} ignored. Use "patterns" or "define-stationtypes".')
                rules += [(antenna, str(kind)) for antenna, kind in block.get("define-stationtypes", {}).items()]
                for kind, listed in block.get("patterns", {}).items():
                    own = patterns.setdefault("default" if kind in _DEFAULT else kind, [])
                    own += map(str, listed if isinstance(listed, list) else [listed])
        except (ValueError, AttributeError, RecursionError) as error:
            raise InputError(
                f'{path} is not a beam description ({error}). Expected JSON blocks that each hold "patterns" and '
                '"define-stationtypes".'
            ) from None
    return rules, patterns


def _type_of(antenna: str, rules: Iterable[tuple[str, str]]) -> str | None:
    named, fallback = set(), set()
    for rule, kind in rules:
        try:
            if rule in _DEFAULT:
                fallback.add(kind)
            elif rule == antenna or (rule.startswith("~") and re.match(rule[1:], antenna)):
                named.add(kind)
        except re.error as error:
            raise InputError(f"beam: the antenna rule {rule!r} is not a regular expression ({error}).") from None
    if len(kinds := named or fallback) > 1:
        raise InputError(f"beam: antenna {antenna} is given the types {' and '.join(sorted(kinds))}. Keep one.")
    return next(iter(kinds), None)


def _own_patterns(antenna: str, kind: str | None, patterns: dict[str, list[str]]) -> tuple[str, ...]:
    def fill(match: re.Match[str], spell: Callable[[str], str]) -> str:
        variable = match[1] or match[2]
        if variable.lower() != "stype":
            return match[0]
        if kind is None:
            raise InputError(f"beam.files uses $(stype), but antenna {antenna} has no type. Set beam.antenna_types.")
        return kind.upper() if variable.isupper() else spell(kind)

    def filled(pattern: str) -> str:
        """DDFacet puts the type in lower case. That is taken unless files have it as written."""
        written, lower = (_VARIABLE.sub(partial(fill, spell=spell), pattern) for spell in (str, str.lower))
        return lower if lower != written and _exists(lower) and not _exists(written) else written

    if not (own := patterns.get(kind or "default") or patterns["default"]):
        raise InputError(f"beam.files has no pattern for antenna {antenna}, of type {kind}. Add one, or a default.")
    return tuple(map(filled, own))


def _exists(pattern: str) -> bool:
    return any(path.is_file() for feeds in ("linear", "circular") for path in cube_paths(pattern, feeds, False)[:1])


def cube_paths(pattern: str, feeds: str, swap: bool) -> list[Path]:
    """The real and then the imaginary part of each of the entries 00, 01, 10 and 11; none for the identity."""
    if pattern.lower() == UNITY:
        return []
    letters = ("xy" if feeds == "linear" else "rl")[:: -1 if swap else 1]
    paths = [
        _filled(pattern, {"corr": row + column, "xy": row + column, "reim": part[:2], "realimag": part})
        for row in letters
        for column in letters
        for part in ("real", "imag")
    ]
    if len(set(paths)) < len(paths):
        raise InputError(
            f"beam.files: {pattern!r} must name eight files, one for each correlation and each of the real and "
            "imaginary parts. Use both $(corr) and $(reim) in it."
        )
    return paths


def _filled(pattern: str, values: dict[str, str]) -> Path:
    def fill(match: re.Match[str]) -> str:
        variable = match[1] or match[2]
        if (value := values.get(variable.lower())) is None:
            return match[0]
        return value.upper() if variable.isupper() else value.capitalize() if variable[0].isupper() else value

    return Path(_VARIABLE.sub(fill, pattern)).expanduser()

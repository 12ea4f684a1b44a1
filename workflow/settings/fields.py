"""Many fields in one run: a config's `fields` maps names to the settings in which they differ from the rest of it."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import canonical_key
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.settings.config import parse_config

NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.+-]*"
_RESERVED_NAMES = ("work", "logs")
_SHARED_KEYS = ("output", "resources")


@dataclass(frozen=True)
class Fields:
    """The only field of an ordinary config is named ""."""

    output: Path
    options: dict[str, Options]
    refused: dict[str, str]  # why, by name


def parse_fields(values: Mapping[str, Any], overrides: Sequence[str], source: str) -> Fields:
    """A field's own settings override the shared ones, and `overrides` override both."""
    shared = {key: value for key, value in values.items() if canonical_key(key) != "fields"}
    if len(shared) == len(values):
        options = parse_config(values, overrides, source)
        return Fields(Path(options.output), {"": options}, {})
    listed = next(value for key, value in values.items() if key not in shared)
    if not isinstance(listed, Mapping) or not listed:
        raise InputError(f"{source}: fields: expected names with settings, as in `fields: {{P1: {{ms: P1/*.ms}}}}`.")
    good, refused, output = {}, {}, Path()
    for name, own in listed.items():
        try:
            options = parse_config(shared, [*as_overrides(_checked(str(name), own)), *overrides], source)
        except InputError as error:
            refused[str(name)] = str(error)
        else:
            output = Path(options.output)
            good[str(name)] = replace(options, output=str(output / str(name)))
    return Fields(output, good, refused)


def _checked(name: str, own: Any) -> Mapping[str, Any]:
    if not re.fullmatch(NAME_PATTERN, name) or name in _RESERVED_NAMES:
        raise InputError("a field's name is also its folder. Use letters, digits and _ . + -, but not work or logs.")
    settings = own if isinstance(own, Mapping) else {"ms": own}
    for key in settings:
        if canonical_key(str(key).split(".")[0]) in _SHARED_KEYS:
            raise InputError(f"{key} is shared by all fields. Set it at the top of the config.")
    return settings


def as_overrides(settings: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and canonical_key(key) != "solutions":
            yield from as_overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={json.dumps(value, default=str, ensure_ascii=False)}"

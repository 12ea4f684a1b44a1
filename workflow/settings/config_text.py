"""A config as commented text."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import yaml

from facetflow.stages.core.options import Options

_WIDTH = 118
_COMMENT_COLUMN = 28


@dataclass(frozen=True)
class Setting:
    key: str  # dotted
    value: Any
    why: str = ""
    active: bool = True  # or else only suggested, in a comment


def comment(text: str, hanging: str = "") -> list[str]:
    return textwrap.wrap(
        _printable(text),
        _WIDTH,
        initial_indent="# ",
        subsequent_indent=f"# {hanging}",
        break_long_words=False,
        break_on_hyphens=False,
    )


def config_lines(settings: Sequence[Setting]) -> list[str]:
    """In the order of the options. Removing the `# ` before a suggestion gives valid YAML."""
    lines = []
    for section in (entry.name for entry in fields(Options)):
        members = [setting for setting in settings if setting.key.partition(".")[0] == section]
        if any("." in setting.key or section == "solutions" for setting in members):
            lines.append(f"{section}:")
        for setting in members:
            name = setting.key.partition(".")[2]
            start = "- " if section == "solutions" else f"{name or section}: "
            indent = "  " if name or section == "solutions" else ""
            line = f"{indent}{'' if setting.active else '# '}{start}{_flow(setting.value)}"
            lines.append(f"{line:{_COMMENT_COLUMN - 2}}  # {_printable(setting.why)}" if setting.why else line)
    return lines


def _flow(value: Any) -> str:
    """On one line, and quoted where YAML needs it."""
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key}: {_flow(member)}' for key, member in value.items())}}}"
    odd = isinstance(value, str) and not value.isprintable()
    text = yaml.safe_dump(
        [value], default_flow_style=True, default_style='"' if odd else None, allow_unicode=not odd, width=1 << 30
    )
    return text.strip()[1:-1]


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)

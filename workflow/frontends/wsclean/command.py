"""A command line of WSClean, read into values."""

import difflib
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from facetflow.stages.core.parsing.text import shown
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.version import VERSION
from facetflow.workflow.frontends.wsclean import flags

BANNER = f"This is facetflow {VERSION}, taking the command line of WSClean version 3.7. It is not WSClean."
_TAKEN = flags.HONOURED | flags.TUNING | flags.STEERING


@dataclass(frozen=True)
class Command:
    given: dict[str, Any]  # by flag: True, its value, or the list of its values
    sets: list[str]

    def __contains__(self, flag: str) -> bool:
        return flag in self.given

    def get(self, flag: str, default: Any = None) -> Any:
        return self.given.get(flag, default)

    @property
    def prefix(self) -> str:
        """Absolute. It may end in a slash, which a Path would drop."""
        name = self.get("name", "wsclean")
        return name if name.startswith("/") else f"{Path.cwd()}/{name}"

    @property
    def polarisations(self) -> list[str]:
        return self.get("pol", ["I"])

    @property
    def cleans(self) -> bool:
        return self.get("niter", 0) > 0 and "make-psf-only" not in self and "predict" not in self

    @property
    def fills_column(self) -> bool:
        major_cycles = self.cleans and self.get("mgain", 1) < 1
        return "predict" in self or (major_cycles and "no-update-model-required" not in self)

    @property
    def applies_beam(self) -> bool:
        afterwards = "apply-primary-beam" in self and "predict" not in self
        return afterwards or "apply-facet-beam" in self or "grid-with-beam" in self

    @property
    def corrects(self) -> bool:
        """Whether the true sky differs from the apparent one."""
        return self.applies_beam or "apply-facet-solutions" in self


def read_command(words: Sequence[str]) -> Command:
    """Flags have one dash or two, and the last of a kind counts. The first other word starts the sets."""
    given: dict[str, Any] = {}
    left = list(reversed(words))
    while left and left[-1].startswith("-"):
        typed = left.pop()
        name = typed.removeprefix("-").removeprefix("-")
        name = flags.OLD_NAMES.get(name, name)
        if name in flags.OPPOSITES:
            given.pop(flags.OPPOSITES[name], None)
            continue
        if name not in _TAKEN:
            raise InputError(_refusal(typed, name))
        flag = _TAKEN[name]
        readers = list(flag.readers)
        if name == "weight" and left and left[-1].lower() == "briggs":
            readers.append(flags.BRIGGS_ROBUSTNESS)
        if len(left) < len(readers):
            raise InputError(f"{typed} lacks a value. Write -{flag.usage}{' R' * (len(readers) > len(flag.readers))}.")
        found = []
        for reader in readers:
            try:
                found.append(reader(word := left.pop()))
            except ValueError as error:
                raise InputError(f"{typed}: found {shown(word)}, but {error}. Write -{flag.usage}.") from None
        given[name] = found if len(found) > 1 else found[0] if found else True
    if late := [word for word in reversed(left) if word.startswith("-")]:
        raise InputError(f"{shown(late[0])} follows {shown(left[-1])}, which is taken for a set. Put the sets last.")
    return Command(given, left[::-1])


def _refusal(typed: str, name: str) -> str:
    if name in flags.REFUSED:
        return f"{typed} would change the result, and cannot be honoured: {flags.REFUSED[name]}."
    near = difflib.get_close_matches(name[:100], _TAKEN, 1, 0.8)
    return f"{shown(typed)} is no flag that facetflow takes. " + (f"Did you mean -{near[0]}?" if near else "See -help.")


def idle_notes(command: Command) -> list[str]:
    """So that no flag is passed over in silence."""
    reasons = {"they only tune WSClean's speed": flags.TUNING, "facetflow has its own method": flags.STEERING}
    found = {reason: [f"-{name}" for name in command.given if name in table] for reason, table in reasons.items()}
    return [f"Without effect, as {reason}: {' '.join(names)}" for reason, names in found.items() if names]


def help_text() -> str:
    """Pipelines search it for flags, so it names only those that are taken."""
    lines = [BANNER, "", "Usage: facetflow-wsclean [FLAGS] SET [SET ...]", "", "Honoured:"]
    lines += [f"  -{flag.usage:38}{flag.about}" for flag in flags.HONOURED.values()]
    others = {
        "Also honoured, as old names or to take a flag back": [*flags.OLD_NAMES, *flags.OPPOSITES],
        "Accepted without effect, as they only tune WSClean's speed, storage or log": list(flags.TUNING),
        "Accepted without effect, as facetflow has its own method": list(flags.STEERING),
    }
    for title, names in others.items():
        listed = textwrap.fill(" ".join(f"-{name}" for name in names), 118, break_on_hyphens=False)
        lines += ["", f"{title}:", textwrap.indent(listed, "  ")]
    return "\n".join([*lines, "", "Any other flag is refused. The manual's page on WSClean says where results differ."])

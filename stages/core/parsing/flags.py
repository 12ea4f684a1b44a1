"""Command-line flags that take one value."""

import argparse
from typing import Any

_GIVEN = "_flags_given"


class Once(argparse.Action):
    """Refuses a flag that is repeated with another value, where argparse would keep the last in silence."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        first = vars(namespace).setdefault(_GIVEN, {}).setdefault(self.dest, values)
        if first != values:
            parser.error(f"{flag} is given more than once, as {first} and as {values}. It takes one value; keep one.")
        setattr(namespace, self.dest, values)

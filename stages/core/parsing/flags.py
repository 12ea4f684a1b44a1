"""Command-line flags that are meant to be given once."""

import argparse
import sys
from typing import Any

_GIVEN = "_flags_given"


class Once(argparse.Action):
    """Of a repeated flag the last value counts, as scripts expect; but the user is told, as one may have meant both."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        given = vars(namespace).setdefault(_GIVEN, {})
        if given.get(self.dest, values) != values:
            last = " ".join(map(str, values)) if isinstance(values, list) else values
            print(f"warning: {flag} is given more than once. Only the last counts: {last}", file=sys.stderr)
        given[self.dest] = values
        setattr(namespace, self.dest, values)

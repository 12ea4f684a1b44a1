"""Keeps casacore from expanding `$NAME` in a path."""

import functools
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casacore import tables

from facetflow.stages.core.runtime.file_locks import do_without_locks_if_refused

_hidden: Counter[str] = Counter()


@functools.cache
def _load_settings() -> None:
    """casacore reads its settings when it first makes or opens a table, and needs HOME for that."""
    with tempfile.TemporaryDirectory() as folder:
        tables.table(f"{folder}/empty", tables.maketabdesc(tables.makescacoldesc("A", 0)), ack=False).close()


@contextmanager
def literal_path(path: Path) -> Iterator[str]:
    """The name to give casacore. It has no escape for `$`, so inside the block it cannot see the variables named."""
    do_without_locks_if_refused(path)  # every table is opened through here
    names = [
        name
        for name in re.findall(r"\$[{(]?(\w+)", f"{path.absolute()}/{path.resolve()}", re.ASCII)
        if name in os.environ
    ]
    if names:
        _load_settings()
    _hidden.update(names)
    for name in names:
        os.unsetenv(name)  # leaves os.environ as it is
    try:
        yield str(path.absolute())
    finally:
        _hidden.subtract(names)
        for name in names:
            if not _hidden[name]:
                os.putenv(name, os.environ[name])

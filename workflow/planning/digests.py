"""Digests of input files' contents, so that a changed file is noticed and a touched one is not."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from facetflow.stages.core.runtime.files import write_text


def digest_groups(groups: Mapping[str, Sequence[Path]], cache: Path) -> dict[str, str]:
    """One digest for each group of files. A file is read again only if its size, times or inode have changed."""
    try:
        known = dict(json.loads(cache.read_text()))
    except (OSError, ValueError, TypeError):
        known = {}
    seen = {}
    digests = {}
    for name, paths in groups.items():
        combined = hashlib.sha256()
        for path in paths:
            status = path.stat()
            key = f"{path.resolve()} {status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
            if key not in known:
                with path.open("rb") as file:
                    known[key] = hashlib.file_digest(file, "sha256").hexdigest()
            seen[key] = known[key]
            combined.update(str(seen[key]).encode())
        digests[name] = combined.hexdigest()
    if seen:
        with suppress(OSError):  # it only saves time
            write_text(cache, json.dumps(seen, indent=1))
    return digests

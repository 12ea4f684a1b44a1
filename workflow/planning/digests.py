"""The contents of the user's files, so that a changed file is noticed and a touched or moved one is not."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from facetflow.stages.core.runtime.files import write_text
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.reuse.scratch import scratch_file


def digest_groups(groups: Mapping[str, Sequence[Path]], cache_name: Path) -> dict[str, str]:
    """One digest for each group of files. A file is read again only if its size, times or inode have changed."""
    cache = scratch_file(cache_name, "digests.json")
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


def changed_sets(files: Layout, sets: Sequence[str]) -> list[int]:
    """The places in the list of those Measurement Sets that no longer hold what ingest took from them."""
    from facetflow.stages.core.formats.measurement_set.fingerprint import unchanged

    def is_unchanged(index: int) -> bool:
        try:
            text = files.fingerprint(index).read_text(encoding="utf-8")
            # On a copy, because the comparison notes the set's new file times, to be quicker next time.
            if not (copy := scratch_file(text, "fingerprint.json")).exists():
                write_text(copy, text)
        except (OSError, ValueError):
            return False
        return unchanged(copy, Path(sets[index]), Path(sets[0]) if len(sets) > 1 else None)

    return [index for index in range(len(sets)) if not is_unchanged(index)]

"""The only files that a question may write. They lie in Snakemake's own folder, and deleting them loses no work."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from facetflow.stages.core.runtime.files import write_text
from facetflow.workflow.planning.layout import Layout


def scratch_file(key: str | Path, kind: str) -> Path:
    return Path(".snakemake", "facetflow", f"{hashlib.sha256(os.fsencode(key)).hexdigest()[:16]}.{kind}")


def trigger_file(files: Layout) -> Path:
    """An input of every job. Snakemake goes by file times, so this is newer than whatever must be made again."""
    return scratch_file(files.work, "trigger")


def renew_trigger(files: Layout) -> None:
    """With new contents, because Snakemake passes over a newer input whose checksum it knows."""
    write_text(trigger_file(files), os.urandom(8).hex())


def arm_trigger(files: Layout, outdated: Iterable[Path]) -> None:
    trigger = trigger_file(files)
    newest = max((path.stat().st_mtime for path in outdated if path.exists()), default=0)
    if not trigger.exists() or trigger.stat().st_mtime <= newest:
        renew_trigger(files)
    if trigger.stat().st_mtime <= newest:
        os.utime(trigger, (newest + 1,) * 2)

"""What a job read and wrote, kept in its record so that a later run can tell what is current without file times."""

import json
import os
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

RECORD_SUFFIX = ".record.json"

# A larger file is summed over evenly spaced pieces only, since reading it all again would slow every job.
WHOLLY_SUMMED_BYTES = 1 << 22
_PIECES = 128
_LONGEST_WAIT = 600  # seconds; clocks that differ by more than this need mending, not patience


def record_of(product: Path) -> Path:
    """The JSON file that a stage writes beside its product, last of all."""
    return product if product.name.endswith(RECORD_SUFFIX) else product.with_suffix(RECORD_SUFFIX)


def read_record(path: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged."""
    with suppress(OSError, ValueError):
        if isinstance(record := json.loads(path.read_bytes()), dict):
            return record
    return {}


def checksum(path: Path) -> int:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= WHOLLY_SUMMED_BYTES:
            return zlib.crc32(file.read())
        length, total = WHOLLY_SUMMED_BYTES // _PIECES, 0
        for piece in range(_PIECES):
            total = zlib.crc32(os.pread(file.fileno(), length, piece * (size - length) // (_PIECES - 1)), total)
        return total


class Lineage:
    """Make it before the job runs, from every path that the job was given."""

    def __init__(self, paths: Iterable[Path], record: Path, signature: str) -> None:
        self._record, self._signature = record, signature
        self._before = {path: _state(path) for path in paths}
        makers = {path: _maker(path) for path, state in self._before.items() if state}
        self._inputs = {path: maker[1] for path, maker in makers.items() if maker and maker[0] != record}

    def describe(self) -> dict[str, Any]:
        """The job's own identifier, those of the jobs that made its inputs, and its products beside the record."""
        products = {}
        for path, before in self._before.items():
            if path.parent == self._record.parent and _state(path) not in (before, None):
                status = path.stat()
                products[path.name] = {"size": status.st_size, "inode": status.st_ino, "checksum": checksum(path)}
        builds_on = sorted(set(self._inputs.values()))
        return {"id": os.urandom(8).hex(), "signature": self._signature, "builds_on": builds_on, "products": products}

    def wait_for_clock(self) -> None:
        """On a node whose clock is behind, Snakemake would take the outputs for older than the inputs and fail."""
        newest = max((state[1] for path in self._inputs if (state := self._before[path])), default=0)
        if 0 < (behind := (newest - self._record.stat().st_mtime_ns) / 1e9) < _LONGEST_WAIT:
            time.sleep(behind + 0.1)


def _state(path: Path) -> tuple[int, int] | None:
    return ((status := path.stat()).st_ino, status.st_mtime_ns) if path.is_file() else None


def _maker(path: Path) -> tuple[Path, str] | None:
    """The record and identifier of the job that made a file. A cycle's model is listed in its verdict's record."""
    own = record_of(path)
    for candidate in [own] if own.exists() or path.suffix != ".h5" else path.parent.glob(f"*{RECORD_SUFFIX}"):
        lineage = read_record(candidate).get("lineage")
        if lineage and (candidate == path or path.name in lineage["products"]):
            return candidate, lineage["id"]
    return None

"""What became of one slice of a run. It is written last of the slice's files, and tells a later job to leave them."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.runtime.lineage import checksum, read_record
from facetflow.workflow.planning.layout import SliceLayout


@dataclass(frozen=True)
class Outcome:
    key: str  # a digest of all that shaped it
    blank_because: str = ""
    sets: list[int] = field(default_factory=list)  # those that have data in it
    warnings: list[str] = field(default_factory=list)
    costs: dict[str, dict[str, float]] = field(default_factory=dict)  # by stage: calls, wall_s and cpu_s
    self_checks: dict[str, Any] = field(default_factory=dict)  # the largest errors
    verdict: str = ""  # the last one, from the slice's folder
    checksums: dict[str, int] = field(default_factory=dict)  # of every file that it keeps

    def write(self, files: SliceLayout) -> None:
        kept = [path for path in files.work.rglob("*") if path.is_file()]
        checksums = {str(path.relative_to(files.work)): checksum(path) for path in kept}
        write_text(files.outcome, json.dumps(asdict(replace(self, checksums=checksums))))

    @classmethod
    def read(cls, files: SliceLayout) -> "Outcome | None":
        """None if the slice is unfinished."""
        with suppress(TypeError):
            return cls(**read_record(files.outcome))
        return None

    def is_whole(self, files: SliceLayout) -> bool:
        return all(_holds(files.work / name, expected) for name, expected in self.checksums.items())


def _holds(path: Path, expected: int) -> bool:
    return path.is_file() and checksum(path) == expected

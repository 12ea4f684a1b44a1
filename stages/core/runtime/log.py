"""What a stage tells the user while it runs, and the record that it leaves for the summary."""

import logging
import time
from dataclasses import dataclass, field
from typing import Any

logger = logging.getLogger("facetflow")
STARTED = "started on"  # the first words in the log of a workflow's job


@dataclass
class Record:
    """One run of one stage. Products carry its command and settings; `--record` writes all of it as JSON."""

    stage: str = ""
    command: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    wall_s: float = 0.0
    cpu_s: float = 0.0
    peak_memory_bytes: int = 0
    lineage: dict[str, Any] | None = None  # see lineage.py


record = Record()


def warn(message: str) -> None:
    """Log a warning, once, and keep it for the summary."""
    if message not in record.warnings:
        record.warnings.append(message)
        logger.warning("warning: %s", message)


def note(**facts: Any) -> None:
    """Keep JSON-ready facts for the summary and the report."""
    record.facts.update(facts)


class Progress:
    """Logs lines such as `progress 42%`, at most one a second, which the workflow turns into a bar."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def __call__(self, fraction: float) -> None:
        if time.monotonic() - self._last >= 1:
            self._last = time.monotonic()
            logger.info("progress %d%%", 100 * min(fraction, 1))

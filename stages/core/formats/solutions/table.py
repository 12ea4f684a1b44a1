"""A table of solutions, in one form whatever file it came from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.solutions.history import History

ROTATIONS = ("rotation", "rotationmeasure")
KINDS = ("gain", "amplitude", "phase", "tec", "tec3rd", "clock", *ROTATIONS)  # a gain is a complex number


@dataclass(frozen=True)
class Axis:
    """Cells in time or frequency, ascending."""

    centres: np.ndarray  # (cell,)
    edges: np.ndarray  # (cell - 1,) a value's cell is searchsorted(edges, value, "right")
    limits: np.ndarray | None  # (cell, 2) the lowest and highest value that each can stand for; None if unknown

    @classmethod
    def from_centres(cls, centres: np.ndarray) -> "Axis":
        """Cells of unknown width. Each reaches as far as the usual spacing, and the end ones as far as their own."""
        if len(centres) == 1:
            return cls(centres, np.zeros(0), None)
        gaps = np.diff(centres)
        spacing = np.full(len(centres), np.median(gaps))
        spacing[[0, -1]] = np.maximum(spacing[0], gaps[[0, -1]])
        return cls(centres, centres[:-1] + gaps / 2, np.stack([centres - spacing, centres + spacing], 1))

    def cells(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, values, "right")


@dataclass(frozen=True)
class Directions:
    names: tuple[str, ...]
    radec: np.ndarray  # (direction, 2) J2000 radians


SAME_DIRECTION = 1e-6  # radians; a few times the rounding of a position in single precision


@dataclass(frozen=True)
class Table:
    """An axis that is None is not in the file: the values have length 1 along it, and hold everywhere."""

    path: Path
    name: str
    kind: str  # one of KINDS
    times: Axis | None
    frequencies: Axis | None
    antennas: tuple[str, ...] | None
    directions: Directions | None  # None also if there is only one
    entries: int  # 1 (scalar), 2 (diagonal) or 4 (00, 01, 10, 11)
    feeds: str | None  # linear or circular, if the file says
    # Cells of time and of frequency -> a new array (direction, time, freq, antenna, entry), NaN where flagged.
    read: Callable[[slice, slice], np.ndarray]
    solved_with_beam: bool = False
    history: History = field(default_factory=History)

    @property
    def short_name(self) -> str:
        """Without the solution set, as `tables` spells it."""
        return self.name.rpartition("/")[2]

    def __str__(self) -> str:
        return f"{self.path} ({self.name})" if self.name else str(self.path)

"""The directions for which a run has solutions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.solutions.files import read_tables, solution_file
from facetflow.stages.core.formats.solutions.table import SAME_DIRECTION
from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.options.jones import SolutionOptions


def solution_directions(
    entries: Sequence[SolutionOptions], ms_paths: Sequence[str | Path], frame: str = "J2000"
) -> tuple[tuple[str, ...], np.ndarray]:
    """Distinct names and (direction, 2) positions, from all files together. A table of one direction adds none."""
    names: list[str] = []
    radec = np.zeros((0, 2))
    for entry in entries:
        for path in dict.fromkeys(solution_file(entry, ms, index) for index, ms in enumerate(ms_paths)):
            for found in (table.directions for table in read_tables(entry, path) if table.directions):
                known = (unit_vectors(found.radec) @ unit_vectors(radec).T).max(1, initial=-1)
                new = np.flatnonzero(known < np.cos(SAME_DIRECTION))
                radec = np.vstack([radec, found.radec[new]])
                for name in (found.names[index].strip("[]") for index in new):
                    names.append(f"{name}_{len(names)}" if name in names else name)
    radec[:, 0] %= 2 * np.pi
    return tuple(names), convert_frame(radec, "J2000", frame) if names else radec

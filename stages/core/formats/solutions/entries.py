"""Whether a table's gains are scalar, diagonal or full. Solvers often store simple gains in a fuller form."""

import numpy as np

from facetflow.stages.core.formats.solutions.table import ROTATIONS, Table

_MOST_VALUES = 1 << 25  # of a larger table the stored form is trusted, which keeps the check of a run short
_VALUES_AT_ONCE = 1 << 20


def entries_needed(table: Table) -> int:
    """1, 2 or 4; never fewer than the Jones term that is made from it has."""
    if table.kind in ROTATIONS:
        return 4
    # Phases off the diagonal make a full matrix only if the table of amplitudes has something there.
    most = min(table.entries, 2) if table.kind == "phase" else table.entries
    if most == 1:
        return 1
    times, per_time = len(table.times.centres) if table.times else 1, table.read(slice(0, 1), slice(None)).size
    if times * per_time > _MOST_VALUES:
        return most
    found, step = 1, max(1, _VALUES_AT_ONCE // per_time)
    for start in range(0, times, step):
        values = table.read(slice(start, min(start + step, times)), slice(None))
        if table.entries == 4 and np.any(np.abs(values[..., 1:3]) > 0):
            return most
        if np.any((values[..., 0] != values[..., -1]) & ~np.isnan(values).any(axis=-1)):
            found = 2
        if found == most:
            break
    return found

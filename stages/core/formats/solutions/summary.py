"""What a solution file holds, in a few lines."""

from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.solutions import h5parm
from facetflow.stages.core.formats.solutions.files import is_killms
from facetflow.stages.core.formats.solutions.killms import read_killms
from facetflow.stages.core.formats.solutions.spans import frequency_span, some_of, time_span
from facetflow.stages.core.formats.solutions.table import Table
from facetflow.stages.core.runtime.errors import InputError

_FORMS = {1: "scalar", 2: "diagonal", 4: "2x2"}
_CELLS_SAMPLED = 32


def is_solution_file(path: Path) -> bool:
    try:
        return is_killms(path) or bool(h5parm.contents(path))
    except InputError:
        return False


def summarize_solutions(path: Path) -> list[str]:
    if is_killms(path):
        return [f"{path}: killMS solutions", *_describe(read_killms(path))]
    lines = [f"{path}: H5parm"]
    for solset, titles in h5parm.contents(path).items():
        for name, title in titles.items():
            if h5parm.is_gain(title):
                lines += _describe(*h5parm.read_h5parm(path, solset, [name]))
            else:
                lines.append(f"{solset}/{name}: {title or 'no TITLE'}, not a gain")
    return lines


def _describe(table: Table) -> list[str]:
    feeds = f", {table.feeds} feeds" if table.feeds else ""
    lines = [f"{table.name or 'Sols'}: {table.kind}, {_FORMS[table.entries]}{feeds}"]
    for label, axis, span in (("times", table.times, time_span), ("frequencies", table.frequencies, frequency_span)):
        if axis:
            lines.append(f"  {label}: {len(axis.centres)}, {span(axis.centres)}")
    for label, names in (("antennas", table.antennas), ("directions", table.directions and table.directions.names)):
        if names:
            lines.append(f"  {label}: {len(names)}, {some_of(names, 5)}")
    count = len(table.times.centres) if table.times else 1
    cells = range(0, count, -(-count // _CELLS_SAMPLED))
    flagged = np.mean([1 - np.isfinite(table.read(slice(cell, cell + 1), slice(None))).mean() for cell in cells])
    return [*lines, f"  flagged: {'about ' if len(cells) < count else ''}{flagged:.1%}"]

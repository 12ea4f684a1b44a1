"""A run's source lists, with WSClean's columns and names."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.sky.read import read_sky

_COLUMNS = (
    "Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='{}', MajorAxis, MinorAxis, Orientation"
)


def write_source_lists(lists: dict[Path, Path], centre: Direction) -> None:
    """From each of our lists to its target. Pipelines match the lists by name, so all get the same sources."""
    read = {target: _read(source, centre) for source, target in lists.items()}
    first, counts, names = next(iter(read.values()))[1], Counter[int](), {}
    for label, row in first.items():
        if all(label in rows for _, rows in read.values()):
            scale = int(row["Type"] == "GAUSSIAN")
            names[label] = f"s{scale}c{counts[scale]}"
            counts[scale] += 1
    for target, (frequency, rows) in read.items():
        spectra = {label: re.findall(r"[^][,]+", rows[label]["SpectralIndex"]) for label in names}
        most = max(map(len, spectra.values()), default=0)  # some readers need as many terms in every line
        lines = [f"Format = {_COLUMNS.format(frequency)}"]
        for label, name in names.items():
            row, terms = rows[label], ",".join([*spectra[label], *["0"] * (most - len(spectra[label]))])
            place = [name, row["Type"], row["Ra"], row["Dec"].removeprefix("+")]
            shape = [row[key] for key in ("MajorAxis", "MinorAxis", "Orientation")]
            lines.append(",".join([*place, row["I"], f"[{terms}]", row["LogarithmicSI"], frequency, *shape]))
        write_text(target, "\n".join([*lines, ""]))


def _read(path: Path, centre: Direction) -> tuple[str, dict[str, dict[str, str]]]:
    """The reference frequency, and the fields of each source with flux, by its name."""
    header, *lines = path.read_text().splitlines()
    columns = dict(entry.strip().partition("=")[::2] for entry in header.removeprefix("Format =").split(","))
    fields = (re.split(r",(?![^[]*\])", line.replace(" ", "")) for line in lines if not line.startswith(("#", ",")))
    rows = [dict(zip(columns, values)) for values in fields]
    if any(row["Type"] == "GAUSSIAN" for row in rows):
        # With no column to say otherwise, an angle runs from the north at the phase centre.
        shapes = read_sky(path, centre).shapes
        assert shapes is not None
        for row, angle in zip(rows, np.degrees(shapes[:, 2]) % 180, strict=True):
            row["Orientation"] = f"{angle:.9g}" if row["Type"] == "GAUSSIAN" else ""
    return columns["ReferenceFrequency"].strip("'"), {row["Name"]: row for row in rows if float(row["I"])}

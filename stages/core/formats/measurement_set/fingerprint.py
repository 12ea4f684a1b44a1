"""Tells whether a Measurement Set still holds what ingest took from it.

Ingest notes a hash of what it read, and the size and times of the files that hold those columns. The contents are
hashed again only when one of those files has changed, so touching a set or adding a column is no change.
"""

import hashlib
import json
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from facetflow.stages.core.formats.measurement_set.samples import SampleReader
from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection, data_column
from facetflow.stages.core.formats.measurement_set.selection.fields import choose_fields
from facetflow.stages.core.formats.measurement_set.table import ROW_COLUMNS, MeasurementSet
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.options.declare import dump_options, parse_options
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text

# A file written this recently could be written again within one tick of a coarse clock, so its times prove nothing.
_SETTLING_NS = 2 * 10**9
_NO_CONTENTS = ("table.lock", "table.info")


class Fingerprint:
    """Make it before the set's rows are read, so that a change during the reading shows later."""

    def __init__(self, ms: MeasurementSet, data: DataOptions, coordinates_only: bool, centre_of: Path | None) -> None:
        self._ms = ms
        self._request = {
            "ms": str(ms.path.absolute()),
            "data": dump_options(data),
            "coordinates_only": coordinates_only,
            "centre_of": centre_of and str(centre_of.absolute()),
        }
        self.stamps = _stamp_files(ms)
        self._data, self._coordinates_only, self._centre_of = data, coordinates_only, centre_of

    def header(self, field: int, descriptions: list[int]) -> str:
        """A hash of what ingest uses of the subtables and keywords."""
        ms = self._ms
        column = data_column(ms, self._data, required=not self._coordinates_only)
        beam_keywords = {key: value for key, value in ms.keywords(column).items() if key.startswith("LOFAR_APPLIED")}
        weight_columns = [name for name in ("WEIGHT_SPECTRUM", "WEIGHT") if name in ms.columns]
        parts = [ms.rows, column, beam_keywords, weight_columns, ms.telescope, ms.antenna_names, ms.antenna_positions]
        chosen, *others = choose_fields(ms, self._data.field)
        parts += [chosen, ms.field_name(field), vars(ms.phase_centre(field))]
        parts += [[other, vars(ms.phase_centre(other))] for other in others]
        parts += [vars(ms.layout(description)) for description in descriptions]
        if self._centre_of:
            with MeasurementSet(self._centre_of) as first:
                parts.append(vars(first.phase_centre(choose_fields(first, self._data.field)[0])))
        text = json.dumps(parts, default=lambda array: array.tolist(), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def of_columns(self, columns: list[str]) -> dict[str, Any]:
        """The stamps of the files that hold these columns."""
        stamps: dict[str, Any] = {}
        for number in {self._ms.main.getdminfo(column)["SEQNR"] for column in columns}:
            own = {
                name: stamp
                for name, stamp in self.stamps.items()
                if re.match(rf"table\.f{number}(?!\d)", Path(name).name)
            }
            if self._ms.sources or not own:
                return self.stamps  # the values lie in other sets or other columns
            stamps |= own
        return stamps

    def write(self, path: Path, selection: Selection, digest: int) -> None:
        """`digest` is that of a SampleReader that has read every selected row once."""
        descriptions = [window.description_id for window in selection.windows]
        used = [*ROW_COLUMNS, selection.passed_over]
        if not selection.coordinates_only:
            used += [selection.column, "FLAG", "FLAG_ROW", "WEIGHT_SPECTRUM", "WEIGHT", selection.weight_column or ""]
            used += ["SCAN_NUMBER"] * (selection.data.scans is not None)
        columns = [name for name in self._ms.columns if name in used]
        note = self._request | {
            "field": selection.field,
            "descriptions": descriptions,
            "header": self.header(selection.field, descriptions),
            "columns": columns,
            "files": self.of_columns(columns),
            "contents": _contents(selection, digest),
        }
        write_text(path, json.dumps(note, indent=1))


def unchanged(path: Path, ms: Path | None = None, centre_of: Path | None = None) -> bool:
    """Whether the set that this fingerprint was written for would give the same product again.

    `ms` is where that set is now, and `centre_of` then where the first set of its run is.
    """
    try:
        note = json.loads(path.read_text(encoding="utf-8"))
        if ms is not None:
            note["ms"], note["centre_of"] = ms, centre_of
        data, coordinates_only = parse_options(DataOptions, note["data"]), note["coordinates_only"]
        with MeasurementSet(note["ms"]) as opened:
            now = Fingerprint(opened, data, coordinates_only, note["centre_of"] and Path(note["centre_of"]))
            if now.header(note["field"], note["descriptions"]) != note["header"] or set(note["columns"]) - {
                *opened.columns
            }:
                return False
            if (files := now.of_columns(note["columns"])) == note["files"] and files and all(files.values()):
                return True
            selection = Selection(opened, data, coordinates_only=coordinates_only, one_of_several=True)
            reader = SampleReader(selection)
            for index in selection.scan.chunks():
                reader.coordinates(index)
                for _ in () if coordinates_only else reader.samples(int(index.description[0]), index.rows):
                    pass
            if _contents(selection, reader.digest) != note["contents"]:
                return False
            with suppress(OSError):
                now.write(path, selection, reader.digest)
            return True
    except (OSError, ValueError, KeyError, TypeError, InputError):
        return False  # ingest will say what is wrong


def _contents(selection: Selection, digest: int) -> str:
    return f"{digest % 2**64:016x} {selection.weight_column} {selection.scan.descriptions}{selection.passed_over}"


def _stamp_files(ms: MeasurementSet) -> dict[str, list[int] | None]:
    files = [ms.path]
    if not ms.is_uvfits:
        files = [file for folder in (ms.path, *ms.sources) for file in folder.iterdir()]
        files = [file for file in files if file.name.startswith("table.") and file.name not in _NO_CONTENTS]
    stamps = {}
    for file in files:
        status = file.stat()
        settled = abs(time.time_ns() - status.st_ctime_ns) > _SETTLING_NS
        stamps[str(file.resolve())] = [status.st_size, status.st_mtime_ns, status.st_ctime_ns] if settled else None
    return stamps

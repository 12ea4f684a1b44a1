"""Which rows of the FIELD table are imaged. Sets that were joined often hold one target under several."""

import math
from collections.abc import Sequence

from facetflow.stages.core.formats.measurement_set.centre import separation
from facetflow.stages.core.formats.measurement_set.table import MeasurementSet, listed
from facetflow.stages.core.options.data import FieldChoice
from facetflow.stages.core.runtime.errors import InputError

SAME_POSITION = math.radians(1 / 3600)  # far less than any primary beam, and more than the rounding of a position


def choose_fields(ms: MeasurementSet, wanted: FieldChoice | None) -> tuple[int, ...]:
    """The first gives the phase centre and the pointing. A name, or no choice, must come down to one target."""
    names = {field: ms.field_name(field) for field in ms.field_rows()}
    if not names:
        raise InputError(f"{ms.path} has no rows. Leave it out, or make it again.")
    if isinstance(wanted, tuple):
        return tuple(dict.fromkeys(field for entry in wanted for field in _matching(ms, names, entry)))
    fields = _matching(ms, names, wanted)
    is_named = wanted is None or names[fields[0]].lower() == str(wanted).lower()
    if is_named and spread(ms, fields) > SAME_POSITION:
        if wanted is None:
            raise InputError(f"{ms.path} has rows in several fields: {_shown(names)}. Choose one with data.field.")
        raise InputError(
            f"data.field is {wanted!r}, but {ms.path} has several fields of that name, at different positions. "
            f"Give the number of one of: {_shown({field: names[field] for field in fields})}."
        )
    return fields


def fullest_target(ms: MeasurementSet) -> tuple[int, ...]:
    """The field with most rows, and all others at its position."""
    rows = ms.field_rows()
    fullest = max(rows, key=rows.__getitem__)
    return tuple(field for field in rows if field == fullest or spread(ms, [fullest, field]) <= SAME_POSITION)


def spread(ms: MeasurementSet, fields: Sequence[int]) -> float:
    """How far, in radians, the others are phased or pointed from the first. Infinite if one has no fixed position."""
    columns = [name for name in ("PHASE_DIR", "DELAY_DIR") if name in ms.subtable("FIELD").colnames()]
    try:
        offsets = [
            separation(ms.direction(column, fields[0]), ms.direction(column, field))
            for field in fields[1:]
            for column in columns
        ]
    except InputError:
        return math.inf
    return max(offsets, default=0.0)


def _matching(ms: MeasurementSet, names: dict[int, str], wanted: int | str | None) -> tuple[int, ...]:
    if wanted in names:
        return (int(wanted),)
    if matches := tuple(field for field, name in names.items() if name.lower() == str(wanted).lower() and wanted):
        return matches
    if wanted is None or str(wanted).lower() == "all":
        return tuple(names)
    raise InputError(
        f"data.field is {wanted!r}, but {ms.path} has no rows in that field. Give a number from: {_shown(names)}."
    )


def _shown(names: dict[int, str]) -> str:
    return listed([f"{field} ({name})" for field, name in names.items()], 30)

"""A Measurement Set in a few lines. A set that cannot be imaged is still described, with the reason."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.measurement_set import MeasurementSet, describe
from facetflow.stages.core.formats.measurement_set.selection.fields import fullest_target
from facetflow.stages.core.formats.measurement_set.table import listed
from facetflow.stages.core.formats.solutions.spans import frequency_span, some_of, time_span
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.parsing.sexagesimal import format_position
from facetflow.stages.core.runtime.errors import InputError

_MOST_LISTED = 32
_MOST_ROWS = 500_000


def summarize_ms(path: Path) -> list[str]:
    with MeasurementSet(path) as ms:
        fields = ms.field_rows()
        lines = [*_contents(ms), f"fields: {len(fields)}"]
        for field, rows in list(fields.items())[:_MOST_LISTED]:
            try:
                position = format_position(ms.direction("PHASE_DIR", field))
            except InputError as error:
                position = str(error)
            lines.append(f"  {field}: {ms.field_name(field) or 'no name'}, {position}, {rows} rows")
            if len(scans := ms.scan_numbers([field])) > 1 or (scans and len(fields) > 1):
                lines.append(f"     scans: {listed(scans, _MOST_LISTED)}")
        target = fullest_target(ms) if fields else None
    return [*lines, *_selection(path, target)]


def _contents(ms: MeasurementSet) -> Iterator[str]:
    kind = "UVFITS file" if ms.is_uvfits else "Measurement Set"
    yield f"{ms.path}: {kind} of {ms.telescope or 'an unnamed telescope'}, {ms.rows} rows"
    if ends := [end for chunk in ms.chunks("TIME") for end in (chunk.min(), chunk.max())]:
        yield f"time: {time_span(np.array(ends))} UTC"
    yield f"antennas: {len(ms.antenna_names)}, {some_of(ms.antenna_names, 5)}"
    columns = [name + " (Dysco)" * ms.is_compressed(name) for name in ms.columns_of_type("complex", "dcomplex")]
    yield f"visibility columns: {', '.join(columns) or 'none'}"
    windows: Counter[int] = Counter()
    for chunk in ms.chunks("DATA_DESC_ID"):
        windows.update(dict(np.column_stack(np.unique(chunk, return_counts=True)).tolist()))
    yield f"spectral windows: {len(windows)}"
    for description in sorted(windows)[:_MOST_LISTED]:
        layout = ms.layout(description)
        yield (
            f"  {layout.spectral_window}: {len(layout.frequencies)} channels, {frequency_span(layout.frequencies)}, "
            f"{' '.join(layout.correlations)}, {windows[description]} rows"
        )


def _selection(path: Path, field: tuple[int, ...] | None) -> Iterator[str]:
    try:
        found = describe(path, DataOptions(field=field), most_rows=_MOST_ROWS)
    except InputError as error:
        yield f"cannot be imaged: {error}"
        return
    observation = found.observation
    yield f"by default, field {' and '.join(map(str, observation.fields))} is imaged from:"
    yield f"  column: {observation.column}, with weights from {found.weight_column or 'nowhere'}"
    yield f"  samples: {found.samples}, Stokes {observation.stokes}, dumps of {found.interval:.4g} s"
    if found.longest_uv:
        resolution = np.degrees(1 / found.longest_uv) * 3600
        yield f"  longest baseline: {found.longest_baseline / 1e3:.4g} km; finest fringe: {resolution:.3g} arcsec"
    if found.applied_beam.mode != "none":
        yield f"  beam already applied: {found.applied_beam.mode}"
    yield from (f"  warning: {warning}" for warning in found.warnings)

"""What a run would take from a Measurement Set, found without reading its visibilities."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.measurement_set.cells import Cells, pieces
from facetflow.stages.core.formats.measurement_set.samples import SampleReader
from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.formats.measurement_set.table import AppliedBeam, MeasurementSet
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.options.data import DataOptions
from facetflow.stages.core.products.visibilities import Observation

ALL_FLAGGED = "every selected cross-correlation is flagged. Restore the flags, or leave this set out."


@dataclass(frozen=True)
class Description:
    """Of the selected rows, autocorrelations and FLAG_ROW aside. Rows that only FLAG marks as bad still count."""

    observation: Observation
    columns: tuple[str, ...]  # all that hold visibilities
    weight_column: str | None
    applied_beam: AppliedBeam
    rows: int
    samples: int  # rows times channels
    longest_baseline: float  # metres, with w
    longest_uv: float  # wavelengths
    uv_extent: np.ndarray  # (3,) greatest |u|, |v| and |w|, in wavelengths
    interval: float  # seconds; the longest of a few rows
    warnings: tuple[str, ...]


def describe(
    path: Path | str,
    data: DataOptions | None = None,
    *,
    position: tuple[float, float] | None = None,
    centre_of: Path | None = None,
    most_rows: int | None = None,
    coordinates_only: bool = False,
) -> Description:
    """Raises the InputError that ingest would, unless the fault lies in the values themselves.

    `centre_of` is the first of a run of several sets; one with no usable sample is then described and not refused.
    `most_rows` bounds the time for a long set: counts, times, antennas and extents then come from a sample of it.
    """
    data = data or DataOptions()
    with MeasurementSet(path) as ms:
        selection = Selection(
            ms, data, coordinates_only=coordinates_only, one_of_several=centre_of is not None, most_rows=most_rows
        )
        scan, empty_because = selection.scan, selection.scan.empty_because
        if not empty_because and not coordinates_only and not _has_unflagged(selection):
            if scan.share_read < 1:
                return describe(path, data, position=position, centre_of=centre_of)
            empty_because = ALL_FLAGGED
        used = [
            (window, scan.census[window.description_id])
            for window in selection.windows
            if window.description_id in scan.census
        ]
        baselines = np.concatenate([np.zeros(0, int), *(census.baselines for _, census in used)])
        times = np.unique(np.concatenate([[], *(census.times for _, census in used)]))
        antennas = np.unique(np.divmod(baselines, len(ms.antenna_names)))
        observation = selection.observation(
            selection.centre(position, centre_of, data.field), antennas, times, empty_because
        )
        extent = np.zeros(5)
        for window, census in used:
            extent = np.maximum(extent, census.extent * window.frequencies[-1] / SPEED_OF_LIGHT)
        if data.uv_max and data.uv_max.unit == "lambda":
            extent[[0, 1, 3]] = np.minimum(extent[[0, 1, 3]], data.uv_max.value)
        rows = np.array([census.rows_at.sum() / scan.share_read for _, census in used])
        return Description(
            observation,
            tuple(ms.columns_of_type("complex", "dcomplex")),
            selection.weight_column,
            ms.applied_beam(selection.column),
            rows=round(rows.sum()),
            samples=round(rows @ [len(window.channels) for window, _ in used]),
            longest_baseline=max((float(census.extent[4]) for _, census in used), default=0.0),
            longest_uv=float(extent[3]),
            uv_extent=extent[:3],
            interval=max((abs(ms.main.getcell("INTERVAL", census.first_row)) for _, census in used), default=0.0),
            warnings=tuple(selection.warnings),
        )


def _has_unflagged(selection: Selection) -> bool:
    """Stops at the first unflagged sample. It first reads each window's last row, which a truncated file lacks."""
    ms, reader = selection.ms, SampleReader(selection)
    for description, census in selection.scan.census.items():
        next(reader.samples(description, np.array([census.last_row])))
    channels = {window.description_id: window.channels for window in selection.windows}
    for index in selection.scan.chunks():
        layout = ms.layout(description := int(index.description[0]))
        parallel = [layout.correlations.index(name) for name in selection.hands[:2]]
        for piece in pieces(index.rows, layout):
            flag = reader.flags(description, Cells(ms, index.rows[piece]))
            flag = np.broadcast_to(flag, (len(flag), *layout.shape))
            if not flag[:, channels[description]][..., parallel].any(-1).all():
                return True
    return False

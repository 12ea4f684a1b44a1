"""The selection keys, as tests on rows and channels."""

import fnmatch
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from facetflow.stages.core.formats.measurement_set.selection.rows import Columns, RowFilter
from facetflow.stages.core.formats.measurement_set.table import MeasurementSet, listed, suggestion
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.options.data import DataOptions, UvDistance
from facetflow.stages.core.products.visibilities import Window
from facetflow.stages.core.runtime.errors import InputError

NO_COORDINATES, ROW_FLAGS = "no coordinates", "row flags"  # the filters whose losses are counted
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_TIME_SLACK = 1e-3  # seconds; dates are typed, and times are stored, with rounding


def select_channels(ms: MeasurementSet, description: int, data: DataOptions) -> Window | None:
    """The selected channels of one DATA_DESC_ID, if there are any."""
    if not _within(np.array(ms.spectral_window(description)), data.windows):
        return None
    layout = ms.layout(description)
    channels = np.argsort(layout.frequencies, kind="stable").astype(np.int32)
    channels = channels[_within(channels, data.channels)]
    if data.frequency_range:
        channels = channels[_within(layout.frequencies[channels], [data.frequency_range])]
    return (
        Window(description, layout.frequencies[channels], layout.widths[channels], channels) if len(channels) else None
    )


def unmatched_spans(
    ms: MeasurementSet, fields: Sequence[int], descriptions: Sequence[int], data: DataOptions
) -> list[str]:
    """A message for each entry of data.windows, channels, scans or integrations that selects nothing."""
    windows = np.array([ms.spectral_window(description) for description in descriptions])
    chosen = np.compress(_within(windows, data.windows), descriptions).tolist()
    channels = np.arange(max((ms.layout(description).shape[0] for description in chosen), default=0))
    offered = {"windows": windows, "channels": channels}
    if data.scans:
        offered["scans"] = np.array(ms.scan_numbers(fields))
    if data.integrations:
        offered["integrations"] = np.arange(len(ms.integration_times))
    return [
        f"data.{key}: {first}{f'-{last}' * (last > first)} matches nothing in {ms.path}, where they run from "
        f"{present.min()} to {present.max()}."
        for key, present in offered.items()
        for first, last in getattr(data, key) or ()
        if len(present) and not _within(present, [(first, last)]).any()
    ]


def _within(values: np.ndarray, spans: Sequence[tuple[float, float]] | None) -> np.ndarray:
    inside = np.full(values.shape, spans is None)
    for first, last in spans or ():
        inside |= (first <= values) & (values <= last)
    return inside


def channel_spans(uvw: np.ndarray, frequencies: np.ndarray, data: DataOptions) -> np.ndarray:
    """(row, 2): the first of the ascending `frequencies` within the uv limits, and the one after the last."""
    spans = np.tile(np.array([0, len(frequencies)], np.int64), (len(uvw), 1))
    if data.uv_min or data.uv_max:
        distance = np.hypot(uvw[:, 0], uvw[:, 1])
        if data.uv_min:
            spans[:, 0] = np.searchsorted(frequencies, _frequency_at(data.uv_min, distance, np.less), "left")
        if data.uv_max:
            spans[:, 1] = np.searchsorted(frequencies, _frequency_at(data.uv_max, distance, np.less_equal), "right")
    return spans


def _frequency_at(limit: UvDistance, distance: np.ndarray, is_inside: np.ufunc) -> np.ndarray:
    """The frequency at which each row crosses the limit; one in metres is crossed never or at once."""
    if limit.unit == "m":
        return np.where(is_inside(distance, limit.value), np.inf, 0)
    return limit.value * SPEED_OF_LIGHT / np.maximum(distance, 1e-30)


def field_filters(fields: Sequence[int]) -> list[RowFilter]:
    """What every use of a set needs: rows of the field that have coordinates."""
    return [
        RowFilter(
            lambda columns: np.isin(columns["FIELD_ID"], fields),
            f"no row belongs to field {listed(fields)}. Check data.field.",
        ),
        RowFilter(
            lambda columns: np.isfinite(columns["UVW"] @ np.ones(3) + columns["TIME"]),
            "UVW or TIME is NaN or infinite in every row. Compute them again.",
            NO_COORDINATES,
        ),
    ]


def of_prediction(data: DataOptions) -> DataOptions:
    """The part of a selection that a prediction keeps to."""
    keys = ("windows", "channels", "frequency_range", "time_range", "scans", "integrations", "alternate")
    return DataOptions(**{key: getattr(data, key) for key in keys if data.predict_selected})


def imaging_filters(
    ms: MeasurementSet,
    fields: Sequence[int],
    data: DataOptions,
    window_of: Callable[[int], Window | None],
    chosen_antennas: np.ndarray,
) -> list[RowFilter]:
    def has_a_channel(columns: Columns, limits: DataOptions) -> np.ndarray:
        kept = np.zeros(len(columns["UVW"]), bool)
        for description in np.unique(columns["DATA_DESC_ID"]).tolist():
            if window := window_of(description):
                own = columns["DATA_DESC_ID"] == description
                kept[own] = np.less(*channel_spans(columns["UVW"][own], window.frequencies, limits).T)
        return kept

    filters = [
        RowFilter(
            lambda columns: columns["ANTENNA1"] != columns["ANTENNA2"],
            "it holds only autocorrelations, which cannot be imaged.",
        ),
    ]
    if data.windows is not None or data.channels is not None or data.frequency_range:
        keys = [f"data.{key}" for key in ("windows", "channels", "frequency_range") if getattr(data, key) is not None]
        complaint = f"no row has a channel within {' and '.join(keys)}. Widen that selection."
        filters.append(RowFilter(lambda columns: has_a_channel(columns, DataOptions()), complaint))
    if not chosen_antennas.all():
        filters.append(
            RowFilter(
                lambda columns: chosen_antennas[columns["ANTENNA1"]] & chosen_antennas[columns["ANTENNA2"]],
                "data.antennas and data.exclude_antennas leave no baseline. Keep more antennas.",
            )
        )
    if data.time_range:
        filters.append(_time_filter(ms, data.time_range))
    if data.scans is not None:
        filters.append(_scan_filter(ms, fields, data.scans))
    if data.integrations is not None or data.alternate:
        filters.append(_integration_filter(ms, data))
    filters += _length_filters(data)
    if data.uv_min or data.uv_max:
        complaint = "no sample lies between data.uv_min and data.uv_max. Widen that range."
        filters.append(RowFilter(lambda columns: has_a_channel(columns, data), complaint))
    # Last, so that it counts the flagged rows of the selection alone.
    complaint = "every selected cross-correlation is flagged (FLAG_ROW). Restore the flags, or leave this set out."
    return [*filters, RowFilter(lambda columns: ~columns["FLAG_ROW"], complaint, ROW_FLAGS)]


def _time_filter(ms: MeasurementSet, time_range: tuple[datetime | float, datetime | float]) -> RowFilter:
    first, last = ms.integration_times[[0, -1]] if len(ms.integration_times) else (0, 0)
    start, end = (
        (moment - _MJD_ZERO).total_seconds() if isinstance(moment, datetime) else first + moment
        for moment in time_range
    )
    return RowFilter(
        lambda columns: (start - _TIME_SLACK <= columns["TIME"]) & (columns["TIME"] <= end + _TIME_SLACK),
        f"no row lies within data.time_range; the set runs from {_date(first)} to {_date(last)} UTC. Widen that range.",
    )


def _scan_filter(ms: MeasurementSet, fields: Sequence[int], scans: Sequence[tuple[int, int]]) -> RowFilter:
    if "SCAN_NUMBER" not in ms.columns:
        raise InputError(f"data.scans is set, but {ms.path} does not number its scans. Use data.time_range.")
    return RowFilter(
        lambda columns: _within(columns["SCAN_NUMBER"], scans),
        f"no selected row is in data.scans; the field has scans {listed(ms.scan_numbers(fields), 30)}. "
        "Choose from those.",
        reads=("SCAN_NUMBER",),
    )


def _integration_filter(ms: MeasurementSet, data: DataOptions) -> RowFilter:
    numbers = np.arange(len(ms.integration_times))
    kept = _within(numbers, data.integrations)
    if data.alternate:
        kept &= numbers % 2 == (data.alternate == "odd")
    keys = [f"data.{key}" for key in ("integrations", "alternate") if getattr(data, key) is not None]
    return RowFilter(
        lambda columns: kept[np.searchsorted(ms.integration_times, columns["TIME"])],
        f"no selected row is within {' and '.join(keys)}; the set has integrations 0 to {len(numbers) - 1}. "
        "Widen that selection.",
    )


def _length_filters(data: DataOptions) -> list[RowFilter]:
    filters = []
    if data.baseline_min is not None or data.baseline_max is not None:
        span = data.baseline_min or 0, np.inf if data.baseline_max is None else data.baseline_max
        complaint = "no selected baseline lies between data.baseline_min and data.baseline_max. Widen that range."
        filters.append(RowFilter(lambda columns: _within(np.linalg.norm(columns["UVW"], axis=1), [span]), complaint))
    if (largest := data.w_max) is not None:
        complaint = "no selected row has a w within data.w_max. Raise it."
        filters.append(RowFilter(lambda columns: np.abs(columns["UVW"][:, 2]) <= largest, complaint))
    return filters


def _date(seconds: float) -> str:
    return (_MJD_ZERO + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S")


def select_antennas(ms: MeasurementSet, data: DataOptions) -> tuple[np.ndarray, list[str]]:
    """Which rows of the ANTENNA table are kept, and a message for each name or pattern that matches none."""
    names, unmatched = ms.antenna_names, []

    def matching(key: str, patterns: Sequence[str]) -> np.ndarray:
        found = np.zeros(len(names), bool)
        for pattern in patterns:
            if pattern in names:
                matches = [name == pattern for name in names]
            else:
                matches = [fnmatch.fnmatchcase(name.upper(), pattern.upper()) for name in names]
            found |= matches
            if not any(matches):
                unmatched.append(f"data.{key}: {ms.path} has no antenna {pattern!r}. {suggestion(pattern, names)}")
        return found

    kept = np.ones(len(names), bool) if data.antennas is None else matching("antennas", data.antennas)
    return kept & ~matching("exclude_antennas", data.exclude_antennas or ()), unmatched

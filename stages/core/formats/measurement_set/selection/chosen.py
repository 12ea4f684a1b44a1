"""The columns, fields, channels and rows that the data options choose, checked against each other."""

import functools
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.measurement_set.cells import Cells, ColumnReader, broadcastable, pieces, stored_shape
from facetflow.stages.core.formats.measurement_set.centre import in_frame, separation
from facetflow.stages.core.formats.measurement_set.selection import filters
from facetflow.stages.core.formats.measurement_set.selection.fields import choose_fields
from facetflow.stages.core.formats.measurement_set.selection.remarks import remarks
from facetflow.stages.core.formats.measurement_set.selection.rows import RowScan
from facetflow.stages.core.formats.measurement_set.table import UNFINISHED, MeasurementSet, suggestion
from facetflow.stages.core.maths.correlations import feeds_of, usable_hands
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.maths.stokes import PAULI_ORDER, STOKES
from facetflow.stages.core.options.data import DataOptions, FieldChoice
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError

_PROBES = 64  # rows that are asked whether WEIGHT_SPECTRUM is filled
_FARTHEST_SHIFT = np.radians(90)


class Selection:
    """Columns, field, channels and rows. Making one checks them, and reads the small columns once.

    With `coordinates_only` it is every row and channel of the field. With `one_of_several`, what is amiss only in this
    set's share of a selection is left in `warnings`.
    """

    def __init__(
        self,
        ms: MeasurementSet,
        data: DataOptions,
        *,
        coordinates_only: bool = False,
        one_of_several: bool = False,
        most_rows: int | None = None,
        cache_bytes: int = 0,
    ) -> None:
        self.ms, self.coordinates_only, self.one_of_several = ms, coordinates_only, one_of_several
        self.warnings = list(ms.warnings)
        self.column = data_column(ms, data, required=not coordinates_only)
        ms.require_usual_units()
        self.fields = choose_fields(ms, data.field)
        self.field = self.fields[0]
        self.uvw_directions = {field: ms.direction("PHASE_DIR", field) for field in self.fields}
        self.phase_centre = ms.phase_centre(self.field)
        self.data = filters.of_prediction(data) if coordinates_only else data
        window_of = functools.cache(lambda description: filters.select_channels(ms, description, self.data))
        rules = filters.field_filters(self.fields)
        if not coordinates_only:
            antennas, unmatched = filters.select_antennas(ms, data)
            if unmatched and not one_of_several:
                raise InputError("\n".join(unmatched))
            self.warnings += unmatched
            rules += filters.imaging_filters(ms, self.fields, data, window_of, antennas)
        else:  # without the first and the last, which drop autocorrelations and flagged rows
            rules += filters.imaging_filters(ms, self.fields, self.data, window_of, np.ones(1, bool))[1:-1]
        self.scan = RowScan(ms, rules, most_rows, cache_bytes)
        # Wholly flagged windows are listed too, so that the bands do not depend on how flags are stored.
        self.windows = [window for number in self.scan.descriptions if (window := window_of(number))]
        self.warnings += filters.unmatched_spans(ms, self.fields, self.scan.descriptions, self.data)
        self.feeds, self.hands = self._choose_hands()
        self.weight_column = None if coordinates_only else self._choose_weights(data.weight_column)
        self.passed_over = self._pass_over_empty_column() if data.column is None else ""
        self.warnings += remarks(ms, self.fields, "" if coordinates_only else self.column, self.scan)

    def _pass_over_empty_column(self) -> str:
        """Programs add CORRECTED_DATA before they fill it. Returns its name if DATA is taken in its place."""
        ms, column = self.ms, self.column
        if column == "DATA" or "DATA" not in ms.columns_of_type("complex", "dcomplex") or not self.scan.census:
            return ""
        if not column or UNFINISHED in ms.keywords(column) or UNFINISHED in ms.keywords("DATA"):
            return ""
        try:
            if self._has_values(column) or not self._has_values("DATA"):
                return ""
        except InputError:  # cells of the wrong shape, which matter only if the values are read
            return ""
        self.column = "DATA"
        if not self.coordinates_only:
            self.warnings.append(
                f"{column} of {ms.path} is empty or zero throughout, so DATA is imaged. If DATA is not calibrated, "
                f"fill {column} first; otherwise set data.column to DATA."
            )
        return column

    def _choose_hands(self) -> tuple[str, tuple[str, ...]]:
        descriptions = list(self.scan.census) or [window.description_id for window in self.windows]
        if not descriptions:
            return "linear", ("I",)
        offered = [set(self.ms.layout(description).correlations) for description in descriptions]
        every, common = set.union(*offered), set.intersection(*offered)
        found = " and ".join(sorted({" ".join(self.ms.layout(number).correlations) for number in descriptions}))
        remedy = "Choose windows of one kind with data.windows." if every != common else "Use a set that has them."
        if (feeds := feeds_of(every)) is None:
            raise InputError(
                f"{self.ms.path} holds {found}, but imaging needs feeds all linear or all circular. {remedy}"
            )
        if not (hands := usable_hands(every if self.coordinates_only else common, feeds)):
            raise InputError(
                f"{self.ms.path} holds only the correlations {found}, but Stokes I needs a parallel hand "
                f"(XX, YY, RR or LL) that every window has. {remedy}"
            )
        if every != common and not self.coordinates_only:
            self.warnings.append(f"The windows of {self.ms.path} hold {found}; only {' '.join(hands)} are used.")
        return feeds, hands

    def _choose_weights(self, wanted: str | None) -> str | None:
        ms = self.ms
        if wanted is not None:
            if wanted.lower() == "none" and wanted not in ms.columns:
                return None
            return _find_column(ms, wanted, "data.weight_column", ms.columns_of_type("float", "double"), "real numbers")
        rows = {census.first_row: ms.layout(number) for number, census in self.scan.census.items()}
        probes = [*rows, *np.linspace(0, ms.rows - 1, _PROBES).astype(int).tolist()]
        filled = [
            name
            for name in ("WEIGHT_SPECTRUM", "WEIGHT", "SIGMA_SPECTRUM", "SIGMA")
            if name in ms.columns and any(ms.main.iscelldefined(name, row) for row in probes)
        ]
        if filled[:2] == ["WEIGHT_SPECTRUM", "WEIGHT"] and rows:
            shapes = {row: stored_shape(ms, "WEIGHT_SPECTRUM", row) or layout.shape for row, layout in rows.items()}
            if not all(broadcastable("WEIGHT_SPECTRUM", shapes[row], layout) for row, layout in rows.items()):
                self.warnings.append(f"WEIGHT_SPECTRUM of {ms.path} does not fit its channels, so WEIGHT is used.")
                return "WEIGHT"
            if not self._has_values("WEIGHT_SPECTRUM") and self._has_values("WEIGHT"):
                self.warnings.append(f"WEIGHT_SPECTRUM of {ms.path} is zero throughout, so WEIGHT is used.")
                return "WEIGHT"
        if not filled:
            self.warnings.append(f"{ms.path} has no weights, so all samples count equally.")
        return filled[0] if filled else None

    def _has_values(self, column: str) -> bool:
        """Stops at the first piece that is not all zero, which is nearly always the first."""
        for index in self.scan.chunks():
            layout = self.ms.layout(description := int(index.description[0]))
            reader = ColumnReader(self.ms, column, layout, self.scan.census[description].first_row)
            if any(reader.read(Cells(self.ms, index.rows[piece]))[0].any() for piece in pieces(index.rows, layout)):
                return True
        return False

    def centre(
        self, position: tuple[float, float] | None, centre_of: Path | None, field: FieldChoice | None
    ) -> Direction:
        """The centre of the image: the J2000 `position` or else the phase centre, in the frame of `centre_of`."""
        first = self.phase_centre
        if centre_of is not None and Path(centre_of).resolve() != self.ms.path.resolve():
            with MeasurementSet(centre_of) as other:
                first = other.phase_centre(choose_fields(other, field)[0])
        centre = first if position is None else in_frame(Direction(*position), first.frame)
        if (distance := separation(centre, self.phase_centre)) > _FARTHEST_SHIFT:
            source = "image.centre" if position else f"that of {centre_of}"
            raise InputError(
                f"The phase centre of {self.ms.path} is {np.degrees(distance):.0f} degrees from {source}. "
                "Check that they belong to one field."
            )
        return centre

    def observation(
        self, centre: Direction, antennas: np.ndarray, times: np.ndarray, empty_because: str
    ) -> Observation:
        """Refuses a set with no usable sample, unless it is one of several."""
        ms, own = self.ms, in_frame(self.phase_centre, centre.frame)
        if empty_because:
            message = f"{ms.path} has no usable sample: {empty_because}"
            if not self.one_of_several:
                raise InputError(message)
            self.warnings.append(message)
            antennas, times = np.zeros(0, int), np.array([ms.main.getcell("TIME", 0)])
        others = [in_frame(ms.phase_centre(field), centre.frame) for field in self.fields[1:]]
        measured = PAULI_ORDER[self.feeds][: len(self.hands)]
        return Observation(
            path=str(ms.path.absolute()),
            column=self.column,
            field=self.field,
            field_name=ms.field_name(self.field),
            telescope=ms.telescope,
            centre=centre,
            phase_centre=np.array([own.ra, own.dec]),
            feeds=self.feeds,
            stokes="".join(letter for letter in STOKES if letter in measured),
            spectral_frame=ms.layout(self.windows[0].description_id).spectral_frame if self.windows else "TOPOCENT",
            antenna_names=ms.antenna_names,
            antenna_positions=ms.antenna_positions,
            antennas_used=antennas,
            times=times,
            windows=self.windows,
            correlations=tuple(sorted(self.hands, reverse=self.feeds == "circular")),
            empty_because=empty_because,
            other_fields=np.array(self.fields[1:]) if self.fields[1:] else None,
            other_centres=np.array([[other.ra, other.dec] for other in others]) if others else None,
        )


def data_column(ms: MeasurementSet, data: DataOptions, required: bool = True) -> str:
    """The column to image; empty if there is none and it is not required."""
    wanted = data.column or ("CORRECTED_DATA" if "CORRECTED_DATA" in ms.columns else "DATA")
    try:
        column = _find_column(ms, wanted, "data.column", ms.columns_of_type("complex", "dcomplex"), "visibilities")
    except InputError:
        if required:
            raise
        return ""
    if required and UNFINISHED in ms.keywords(column):
        raise InputError(
            f"{column} of {ms.path} holds a prediction that was interrupted, or is still being written. "
            "Run that `facetflow predict` command again, and let it finish."
        )
    return column


def _find_column(ms: MeasurementSet, wanted: str, key: str, suitable: list[str], contents: str) -> str:
    """By its exact name, or else whatever its case."""
    names = [wanted] if wanted in ms.columns else [name for name in ms.columns if name.upper() == wanted.upper()]
    if len(names) == 1 and names[0] in suitable:
        return names[0]
    raise InputError(f"{ms.path} has no column {wanted} of {contents}. {suggestion(wanted, suitable)} Set {key}.")

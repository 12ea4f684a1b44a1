"""What a set says of itself that could change the image, but that we do not act on.

Keywords are checked against lists of those known to be harmless, so that one we have never met is not passed over.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from facetflow.stages.core.formats.measurement_set.selection.rows import RowScan
from facetflow.stages.core.formats.measurement_set.table import SHIFT_KEYWORDS, MeasurementSet, listed

# Units and the applied beam are read elsewhere. The others describe storage, or the program that wrote the column.
_COLUMN_KEYWORDS = re.compile(
    r"UNIT|BUNIT|QuantumUnits|LOFAR_APPLIED_BEAM_(MODE|DIR)|FACETFLOW_.*"
    r"|MEASURE_TYPE|MEASINFO|CHANNEL_SELECTION|pol_convention|_.*"
)
_JANSKY = ("", "jy", "jansky", "jy/beam")
_TIME_SCALES = ("UTC", "UT", "UT1", "UT2", "TAI", "IAT")  # within 40 s of each other, which moves no beam notably
_UVW_LABELS = ("ITRF", "J2000", "ICRS")  # writers leave these as defaults, whatever the true frame
_FEED_PROBES = 200  # rows


def remarks(ms: MeasurementSet, fields: Sequence[int], column: str, scan: RowScan) -> list[str]:
    """Warnings for the selected rows of these fields. `column` is empty if no values are read."""
    return [*_on_fields(ms), *_on_column(ms, column), *_on_coordinates(ms, fields[0]), *_on_rows(ms, scan)]


def _on_fields(ms: MeasurementSet) -> Iterator[str]:
    keywords = ms.subtable("FIELD").getkeywords()
    tables = [name for name, value in keywords.items() if str(value).startswith("Table: ")]  # ephemerides
    if unknown := sorted(keywords.keys() - {*SHIFT_KEYWORDS, *tables}):
        yield f"The FIELD table of {ms.path} has keywords that are not known, and are ignored: {listed(unknown)}."


def _on_column(ms: MeasurementSet, column: str) -> Iterator[str]:
    keywords = ms.keywords(column)
    if unknown := [name for name in keywords if not _COLUMN_KEYWORDS.fullmatch(name)]:
        yield f"{column} of {ms.path} has keywords that are not known, and are ignored: {listed(unknown)}."
    units = [str(unit) for name in ("QuantumUnits", "UNIT", "BUNIT") for unit in np.ravel(keywords.get(name, []))]
    if other := [unit for unit in units if unit.strip().lower() not in _JANSKY]:
        yield f"{column} of {ms.path} has the unit {other[0]!r}. Images keep that scale, although they are labelled Jy."
    if keywords.get("pol_convention") == "sum":
        yield (
            f"{column} of {ms.path} has pol_convention sum: Stokes I is the sum of its parallel hands. "
            "We take their mean, so fluxes come out at half."
        )


def _on_coordinates(ms: MeasurementSet, field: int) -> Iterator[str]:
    scale, label = (str(ms.keywords(name).get("MEASINFO", {}).get("Ref", "")).upper() for name in ("TIME", "UVW"))
    if scale and scale not in _TIME_SCALES:
        yield f"TIME of {ms.path} is labelled {scale}, but is taken as UTC. Beams and data.time_range depend on that."
    frame = ms.direction("PHASE_DIR", field).frame
    if label and label not in _UVW_LABELS and not label.startswith(frame):
        yield (
            f"UVW of {ms.path} is labelled {label}, but is taken to be in {frame}, as the phase centre is. If the "
            "label is true the image is rotated; compute UVW again, as with CASA's fixvis."
        )


def _on_rows(ms: MeasurementSet, scan: RowScan) -> Iterator[str]:
    if scan.stray_rows:
        yield f"{ms.path} has rows of a FIELD_ID that its FIELD table lacks. They are left out."
    if not scan.census:
        return
    baselines = np.concatenate([census.baselines for census in scan.census.values()])
    antennas = np.unique(np.divmod(baselines, len(ms.antenna_names))).tolist()
    if marked := [ms.antenna_names[antenna] for antenna in ms.marked_rows("ANTENNA", antennas)]:
        yield (
            f"The ANTENNA table of {ms.path} flags {listed(marked)} (FLAG_ROW), whose data are unflagged and are used. "
            "data.exclude_antennas would leave them out."
        )
    if windows := ms.marked_rows("SPECTRAL_WINDOW", sorted({ms.spectral_window(number) for number in scan.census})):
        yield (
            f"The SPECTRAL_WINDOW table of {ms.path} flags window {listed(windows)} (FLAG_ROW), whose data are "
            "unflagged and are used. data.windows can leave them out."
        )
    if "FEED1" in ms.columns:
        index = next(scan.chunks())
        probes = np.random.default_rng(0).choice(len(index), min(len(index), _FEED_PROBES), replace=False).tolist()
        feeds = {(index.antenna1[probe], ms.main.getcell("FEED1", index.rows[probe])) for probe in probes}
        if len(feeds) > len({antenna for antenna, _ in feeds}):
            yield (
                f"Antennas of {ms.path} have rows of several feeds (FEED1), which are imaged as one. If those are the "
                "beams of a multi-beam receiver, split the set by feed first."
            )

"""Writes a Measurement Set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from facetflow.stages.core.formats.measurement_set.cells import tile_shape
from facetflow.stages.core.formats.measurement_set.opening.literal import literal_path
from facetflow.stages.core.maths.correlations import CORRELATION_NAMES, feeds_of
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.simulate.arrays import Array, Rows

_TOPOCENTRIC = 5


@dataclass(frozen=True)
class Setup:
    """What the subtables hold."""

    array: Array
    fields: Sequence[Direction]  # all in one frame
    windows: Sequence[np.ndarray]  # channel centres in Hz, in the order stored
    correlations: tuple[str, ...] = ("XX", "XY", "YX", "YY")
    duty: float = 1.0  # the channels' widths over their spacing


@dataclass(frozen=True)
class Chunk:
    """Rows of one window and field. Data, weights and flags are broadcast to (row, chan, corr)."""

    rows: Rows
    data: Any
    weight: Any = 1.0
    flag: Any = False
    window: int = 0
    field: int = 0
    scan: int = 0


def channel_widths(frequencies: np.ndarray) -> np.ndarray:
    """Signed widths that leave no gap between channels; a lone channel is 1% wide."""
    return np.gradient(frequencies) if len(frequencies) > 1 else 0.01 * frequencies


def write_ms(path: Path, setup: Setup, chunks: Iterable[Chunk]) -> None:
    """A new set with the columns DATA and WEIGHT_SPECTRUM, and the chunks' rows in the order given."""
    with literal_path(path) as name:
        with _create(Path(name), setup) as main:
            start, end = np.inf, -np.inf
            for chunk in chunks:
                _append(main, chunk, (len(setup.windows[chunk.window]), len(setup.correlations)))
                start, end = chunk.rows.time.min(initial=start), chunk.rows.time.max(initial=end)
        _write_subtables(Path(name), setup, np.nan_to_num([start, end], posinf=0, neginf=0))


def _create(path: Path, setup: Setup) -> tables.table:
    channels, correlations = {len(window) for window in setup.windows}, len(setup.correlations)
    cell = [max(channels), correlations]
    columns, tiles = [], {}
    for name, kind, shape in (
        ("DATA", "complex", cell),
        ("WEIGHT_SPECTRUM", "float", cell),
        ("FLAG", "boolean", cell),
        ("WEIGHT", "float", [correlations]),
        ("SIGMA", "float", [correlations]),
    ):
        fixed, group = len(channels) == 1 or shape != cell, f"Tiled_{name}"
        storage = {"datamanagertype": "TiledColumnStMan" if fixed else "TiledShapeStMan", "datamanagergroup": group}
        columns.append(tables.makearrcoldesc(name, None, len(shape), shape * fixed, valuetype=kind, **storage))
        tiles[group] = {"DEFAULTTILESHAPE": tile_shape(shape)}
    description = tables.maketabdesc(columns)
    return tables.default_ms(str(path), description, tables.makedminfo(description, tiles))


def _append(main: tables.table, chunk: Chunk, cell: tuple[int, int]) -> None:
    rows, first = chunk.rows, main.nrows()
    if not len(rows):
        return

    def filled(values: Any, dtype: Any, *shape: int) -> np.ndarray:
        return np.ascontiguousarray(np.broadcast_to(values, (len(rows), *shape)), dtype)

    weight = filled(chunk.weight, np.float32, *cell)
    mean_weight = np.einsum("rcp->rp", weight) / np.float32(cell[0])
    columns = {
        "TIME": rows.time,
        "TIME_CENTROID": rows.time,
        "INTERVAL": rows.interval,
        "EXPOSURE": rows.interval,
        "ANTENNA1": rows.antenna1,
        "ANTENNA2": rows.antenna2,
        "UVW": rows.uvw,
        "DATA_DESC_ID": filled(chunk.window, np.int32),
        "FIELD_ID": filled(chunk.field, np.int32),
        "SCAN_NUMBER": filled(chunk.scan, np.int32),
        "STATE_ID": filled(-1, np.int32),
        "PROCESSOR_ID": filled(-1, np.int32),
        "DATA": filled(chunk.data, np.complex64, *cell),
        "FLAG": filled(chunk.flag, bool, *cell),
        "WEIGHT_SPECTRUM": weight,
        "WEIGHT": mean_weight,
        "SIGMA": np.where(mean_weight > 0, mean_weight, np.inf) ** np.float32(-0.5),
    }
    main.addrows(len(rows))
    for name, values in columns.items():
        main.putcol(name, np.ascontiguousarray(values), first, len(rows))


def _write_subtables(path: Path, setup: Setup, time_range: np.ndarray) -> None:
    def fill(name: str, records: list[dict[str, Any]]) -> None:
        with tables.table(str(path / name), readonly=False, ack=False) as subtable:
            subtable.addrows(len(records))
            for row, record in enumerate(records):
                for column, value in record.items():
                    subtable.putcell(column, row, value)
            if name == "FIELD":
                for column in records[0].keys() - {"NAME"}:
                    subtable.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": setup.fields[0].frame})

    array, receptors = setup.array, "RL" if feeds_of(setup.correlations) == "circular" else "XY"
    antenna = {"TYPE": "GROUND-BASED", "MOUNT": array.mount, "DISH_DIAMETER": array.diameter, "OFFSET": np.zeros(3)}
    fill(
        "ANTENNA",
        [antenna | {"NAME": name, "STATION": name, "POSITION": at} for name, at in zip(array.names, array.positions)],
    )
    feed = {
        "SPECTRAL_WINDOW_ID": -1,
        "BEAM_ID": -1,
        "NUM_RECEPTORS": 2,
        "POLARIZATION_TYPE": list(receptors),
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "BEAM_OFFSET": np.zeros((2, 2)),
        "RECEPTOR_ANGLE": np.zeros(2),
        "POSITION": np.zeros(3),
    }
    fill("FEED", [feed | {"ANTENNA_ID": number} for number in range(len(array.names))])
    fill("SPECTRAL_WINDOW", [_window_record(np.asarray(window, float), setup.duty) for window in setup.windows])
    fill("DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": number} for number in range(len(setup.windows))])
    codes = {name: code for code, name in CORRELATION_NAMES.items()}
    products = [[int(name[0] == receptors[1]), int(name[-1] == receptors[1])] for name in setup.correlations]
    types = np.array([codes[name] for name in setup.correlations], np.int32)
    fill("POLARIZATION", [{"NUM_CORR": len(types), "CORR_TYPE": types, "CORR_PRODUCT": np.array(products, np.int32)}])
    directions = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
    fill(
        "FIELD",
        [
            {"NAME": f"field{number}", **dict.fromkeys(directions, np.array([[centre.ra, centre.dec]], float))}
            for number, centre in enumerate(setup.fields)
        ],
    )
    fill("OBSERVATION", [{"TELESCOPE_NAME": array.telescope, "OBSERVER": "facetflow", "TIME_RANGE": time_range}])


def _window_record(frequencies: np.ndarray, duty: float) -> dict[str, Any]:
    widths = duty * channel_widths(frequencies)
    return {
        "NUM_CHAN": len(frequencies),
        "CHAN_FREQ": frequencies,
        "CHAN_WIDTH": widths,
        "EFFECTIVE_BW": np.abs(widths),
        "RESOLUTION": np.abs(widths),
        "REF_FREQUENCY": frequencies.mean(),
        "TOTAL_BANDWIDTH": np.abs(widths).sum(),
        "MEAS_FREQ_REF": _TOPOCENTRIC,
    }

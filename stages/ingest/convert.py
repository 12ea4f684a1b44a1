"""Reads batches of rows and turns them into blocks of Stokes visibilities."""

import itertools
import math
import threading
from collections.abc import Generator, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from facetflow.ext.ingest import keep_rows, to_stokes
from facetflow.stages.core.formats.measurement_set.centre import Rephasing, extra_path, turn_phases
from facetflow.stages.core.formats.measurement_set.samples import SampleReader
from facetflow.stages.core.formats.measurement_set.selection.chosen import Selection
from facetflow.stages.core.formats.measurement_set.selection.filters import channel_spans
from facetflow.stages.core.maths.stokes import PAULI_ORDER
from facetflow.stages.core.products.visibilities import Block
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.ingest.plan import Batch
from facetflow.stages.ingest.screening import Samples, Screened, apply_limits, screen


@dataclass(frozen=True)
class Converted:
    blocks: list[Block]
    rows: int  # that were read
    digest: int
    selected: int = 0  # samples
    counts: tuple[int, ...] = (0, 0, 0, 0)  # of those: unflagged, also finite, also usable, but with bad cross hands
    limited: int = 0  # those that the data options exclude by their values
    channels: np.ndarray | bool = False  # (chan,) which have a usable sample
    screened: Sequence[Screened] = ()


def convert_batches(
    selection: Selection, batches: Iterable[Batch], rephasing: Rephasing, lanes: int, compressed: bool
) -> Generator[Converted, None, None]:
    """A batch's arrays are reused, and last only until the next is asked for.

    Each lane is a thread. casacore holds the interpreter's lock, so one reads while the others convert and the caller
    writes. Compressed data are read a whole batch at a time, since only the latest dump stays unpacked.
    """
    turn = threading.Lock() if compressed else nullcontext()

    def convert(task: tuple[Batch, _Lane]) -> Converted:
        with turn:
            return task[1].convert(task[0])

    tasks = zip(batches, itertools.cycle([_Lane(selection, rephasing) for _ in range(lanes)]))
    yield from ordered_map(convert, tasks, lanes, ahead=lanes)


class _Lane:
    """Converts one batch at a time, into memory that it keeps: fresh pages would cost as much as the conversion."""

    def __init__(self, selection: Selection, rephasing: Rephasing) -> None:
        self._selection, self._rephasing = selection, rephasing
        self._reader = SampleReader(selection)
        self._memory: dict[str, np.ndarray] = {}

    def convert(self, batch: Batch) -> Converted:
        selection, index, count = self._selection, batch.index, len(batch.index)
        self._reader.digest = 0
        places = np.argsort(index.rows)
        own_uvw, interval = np.empty((count, 3)), np.empty(count)
        own_uvw[places], interval[places] = self._reader.coordinates(index[places])
        uvw = self._rephasing.uvw(own_uvw, batch.field)
        columns = index.rows, index.antenna1, index.antenna2, index.time, interval, uvw
        parts = [slice(*pair) for pair in itertools.pairwise(batch.edges)]
        if selection.coordinates_only:
            blocks = [_block(batch, [column[part] for column in columns], None, {}, None) for part in parts]
            return Converted(blocks, count, self._reader.digest)

        frequencies = selection.windows[batch.window].frequencies
        spans = channel_spans(own_uvw, frequencies, selection.data)
        samples, seen = self._read_samples(batch, places, spans, own_uvw)
        limited = apply_limits(samples, selection.data)
        values, weight, counts = samples.values, samples.weight, samples.counts
        parts = [part for part in parts if counts[part, 2].any()]
        screened = [screen(samples.rows(part), batch.window) for part in parts]
        if (path := extra_path(own_uvw, uvw, selection.ms.phase_shift)).any():
            turn_phases(values, path, frequencies)
        blocks = []
        for part in parts:
            kept = np.flatnonzero(counts[part, 2])
            planes = {key: _compact(plane[part], kept) for key, plane in zip(PAULI_ORDER[selection.feeds], values)}
            flags = _compact(samples.cross_flags[part], kept) if counts[part, 3].any() else None
            coordinates = [_compact(column[part], kept) for column in columns]
            blocks.append(_block(batch, coordinates, _compact(weight[part], kept), planes, flags))
        totals = tuple(int(column.sum(dtype=np.int64)) for column in counts.T[:4])
        return Converted(blocks, count, self._reader.digest, int(np.diff(spans).sum()), totals, limited, seen, screened)

    def _read_samples(
        self, batch: Batch, places: np.ndarray, spans: np.ndarray, uvw: np.ndarray
    ) -> tuple[Samples, np.ndarray]:
        """Also which channels have a usable sample. `places` puts the batch's rows in the order stored."""
        window, index = self._selection.windows[batch.window], batch.index
        correlations = self._selection.ms.layout(window.description_id).correlations
        hands = np.array([correlations.index(name) for name in self._selection.hands], np.int32)
        shape = len(places), len(window.channels)
        values = self._array("values", (len(hands), *shape), np.complex64)
        weight, cross_flags = self._array("weight", shape, np.float32), self._array("cross", shape, bool)
        counts, peaks = self._array("counts", (shape[0], 5), np.int32), self._array("peaks", (shape[0], 2), np.float32)
        seen = np.zeros(shape[1], np.int32)
        outputs = values.view(np.float32), weight, cross_flags.view(np.uint8), counts, peaks, seen
        for piece in self._reader.samples(window.description_id, index.rows[places]):
            inputs = piece.data.view(np.float32), piece.flag.view(np.uint8), piece.weight
            to_stokes(*inputs, hands, window.channels, places[piece.positions], spans, *outputs)
        coordinates = index.antenna1, index.antenna2, index.time, uvw
        return Samples(*coordinates, values, weight, cross_flags, counts, peaks), seen != 0

    def _array(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if len(self._memory.get(name, ())) < size:
            self._memory[name] = np.empty(size + size // 8, np.uint8)
        return self._memory[name][:size].view(dtype).reshape(shape)


def _block(
    batch: Batch, columns: list[np.ndarray], weight: np.ndarray | None, values: dict[str, Any], flags: np.ndarray | None
) -> Block:
    rows, antenna1, antenna2, time, interval, uvw = columns
    return Block(batch.window, rows, antenna1, antenna2, time, interval, uvw, weight, values, flags, field=batch.field)


def _compact(array: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """`array[kept]`, in the array's own memory."""
    if len(kept) < len(array):
        keep_rows(array.reshape(len(array), -1).view(np.uint8), kept)
    return array[: len(kept)]

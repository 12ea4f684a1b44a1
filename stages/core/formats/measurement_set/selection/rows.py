"""The rows of a Measurement Set that a selection keeps, found in bounded memory whatever their order."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from facetflow.stages.core.formats.measurement_set.table import CHUNK_ROWS, MeasurementSet
from facetflow.stages.core.runtime.errors import InputError

INDEX_BYTES_PER_ROW = 28
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class RowFilter:
    keeps: Callable[[Columns], np.ndarray]
    complaint: str  # said if no row is left after it
    name: str = ""  # if given, the rows that it drops are counted in RowScan.dropped
    reads: tuple[str, ...] = ()  # columns beyond those that every filter is given


@dataclass(frozen=True)
class RowIndex:
    rows: np.ndarray  # int64 row numbers
    description: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    time: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: np.ndarray | slice) -> "RowIndex":
        return RowIndex(*(getattr(self, entry.name)[index] for entry in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["RowIndex"]) -> "RowIndex":
        return cls(*(np.concatenate([getattr(part, entry.name) for part in parts]) for entry in fields(cls)))


@dataclass
class Census:
    """The kept rows of one DATA_DESC_ID."""

    first_row: int
    last_row: int = 0
    baselines: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # antenna 1 * antennas + antenna 2
    extent: np.ndarray = field(default_factory=lambda: np.zeros(5))  # greatest |u|, |v|, |w|, |uv| and |uvw|, metres
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))  # distinct, ascending
    rows_at: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # at each of those
    _unmerged: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def add(self, index: RowIndex, uvw: np.ndarray, antennas: int) -> None:
        self.last_row = int(index.rows[-1])
        self.baselines = np.union1d(self.baselines, index.antenna1.astype(np.int64) * antennas + index.antenna2)
        u, v, w = np.square(uvw).T
        self.extent = np.maximum(self.extent, np.sqrt([part.max() for part in (u, v, w, u + v, u + v + w)]))
        self._unmerged.append(np.unique(index.time, return_counts=True))
        if sum(len(times) for times, _ in self._unmerged) > len(self.times):
            self.merge()

    def merge(self) -> None:
        times, counts = map(np.concatenate, zip((self.times, self.rows_at), *self._unmerged))
        self.times, place = np.unique(times, return_inverse=True)
        self.rows_at, self._unmerged = np.bincount(place, counts).astype(np.int64), []


class RowScan:
    """Reads the small columns once to count what the filters keep. Later searches skip chunks by their time range.

    With `most_rows` it reads about that many, spread through the set, and all only if none of those is kept.
    `descriptions` lists the DATA_DESC_IDs that pass the first filter, and `census` those that pass all.
    """

    def __init__(
        self, ms: MeasurementSet, filters: Sequence[RowFilter], most_rows: int | None = None, cache_bytes: int = 0
    ) -> None:
        self._ms, self._filters = ms, filters
        self._cache: OrderedDict[int, RowIndex] = OrderedDict()
        self._cache_chunks = max(8, cache_bytes // (INDEX_BYTES_PER_ROW * CHUNK_ROWS))
        self._zones: dict[int, tuple[set[int], float, float]] = {}
        self._survivors = np.zeros(len(filters), np.int64)
        self.census: dict[int, Census] = {}
        self.descriptions: list[int] = []
        self.dropped: dict[str, Counter[int]] = defaultdict(Counter)  # by the filter's name, then by DATA_DESC_ID
        self.stray_rows = False  # whether any names a field that does not exist
        starts = np.arange(0, ms.rows, CHUNK_ROWS)
        some = np.linspace(0, len(starts) - 1, min(len(starts), max(2, (most_rows or ms.rows) // CHUNK_ROWS + 1)))
        sample = starts[some.round().astype(int)]
        self._count(sample.tolist())
        if not self.census:
            self._count(np.setdiff1d(starts, sample).tolist())
            sample = starts
        self.share_read = float(np.minimum(CHUNK_ROWS, ms.rows - sample).sum() / ms.rows)
        self.census = dict(sorted(self.census.items()))

    @property
    def empty_because(self) -> str:
        return next((rule.complaint for rule, left in zip(self._filters, self._survivors) if not left), "")

    def chunks(self) -> Iterator[RowIndex]:
        """Every kept row, in the order stored, with one DATA_DESC_ID at a time."""
        for start, (descriptions, _, _) in self._zones.items():
            index = self._index(start)
            yield from (index[index.description == description] for description in sorted(descriptions))

    def between(self, description: int, first: float, last: float) -> RowIndex:
        """The kept rows of one DATA_DESC_ID from time `first` to `last`, in the order stored."""
        parts = []
        for start, (descriptions, earliest, latest) in self._zones.items():
            if description in descriptions and earliest <= last and first <= latest:
                index = self._index(start)
                inside = (index.description == description) & (first <= index.time) & (index.time <= last)
                parts.append(index[np.flatnonzero(inside)])
        return RowIndex.joined(parts)

    def _count(self, starts: Iterable[int]) -> None:
        for start in starts:
            index, uvw = self._read(start, counting=True)
            descriptions = np.unique(index.description).tolist()
            for description in descriptions:
                own = index.description == description if len(descriptions) > 1 else slice(None)
                census = self.census.setdefault(description, Census(int(index.rows[own][0])))
                census.add(index[own], uvw[own], len(self._ms.antenna_names))
            if descriptions:
                self._zones[start] = set(descriptions), index.time.min(), index.time.max()
        for census in self.census.values():
            census.merge()

    def _index(self, start: int) -> RowIndex:
        if start not in self._cache:
            return self._read(start)[0]
        self._cache.move_to_end(start)
        return self._cache[start]

    def _read(self, start: int, counting: bool = False) -> tuple[RowIndex, np.ndarray]:
        ms = self._ms
        count = min(CHUNK_ROWS, ms.rows - start)
        names: tuple[str, ...] = ("DATA_DESC_ID", "ANTENNA1", "ANTENNA2", "TIME", "FIELD_ID", "UVW", "FLAG_ROW")
        names += tuple(name for rule in self._filters for name in rule.reads)
        columns = {name: ms.main.getcol(name, start, count) for name in names if name in ms.columns}
        columns.setdefault("FLAG_ROW", np.zeros(count, bool))
        antennas = np.concatenate([columns["ANTENNA1"], columns["ANTENNA2"]])
        if antennas.min() < 0 or antennas.max() >= len(ms.antenna_names):
            raise InputError(
                f"{ms.path} has rows for antennas {antennas.min()} to {antennas.max()}, but its ANTENNA table has "
                f"{len(ms.antenna_names)} rows. It is damaged; make it again."
            )
        columns["rows"] = np.arange(start, start + count, dtype=np.int64)
        self.stray_rows |= (
            not 0 <= columns["FIELD_ID"].min() <= columns["FIELD_ID"].max() < ms.subtable("FIELD").nrows()
        )
        for place, rule in enumerate(self._filters):
            if not (kept := rule.keeps(columns)).all():
                if counting and rule.name:
                    lost = np.unique(columns["DATA_DESC_ID"][~kept], return_counts=True)
                    self.dropped[rule.name].update(dict(np.column_stack(lost).tolist()))
                columns = {name: values.compress(kept, axis=0) for name, values in columns.items()}
            if not place:
                self.descriptions = np.union1d(columns["DATA_DESC_ID"], self.descriptions).astype(int).tolist()
            self._survivors[place] += counting * len(columns["rows"])
        self._cache[start] = index = RowIndex(*(columns[name] for name in ("rows", *names[:4])))
        if len(self._cache) > self._cache_chunks:
            self._cache.popitem(last=False)
        return index, columns["UVW"]

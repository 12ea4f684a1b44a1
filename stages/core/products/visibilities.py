"""What ingest takes from one Measurement Set, and what is left of it when a model is subtracted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.products.base import Product
from facetflow.stages.core.products.bulk import Bulk

PROBE_SAMPLES = 64  # the noise is estimated in patches of so many, which span up to PROBE_CHANNELS
PROBE_CHANNELS = 16
BLOCK_SAMPLES = 1 << 22  # ingest keeps a block under about this, so that memory does not grow with the data


@dataclass(frozen=True)
class Window:
    """The selected channels of one DATA_DESC_ID, in ascending order of frequency."""

    description_id: int
    frequencies: np.ndarray  # (chan,) float64, Hz
    widths: np.ndarray  # (chan,) float64, Hz, positive
    channels: np.ndarray  # (chan,) index of each in the MS


@dataclass(frozen=True)
class Observation:
    """All that later stages need to know of a Measurement Set."""

    path: str
    column: str
    field: int
    field_name: str
    telescope: str
    centre: Direction  # uvw and phases refer to this, which is the centre of the image
    phase_centre: np.ndarray  # (2,) the set's own phase centre, in the frame of `centre`; smearing grows from it
    feeds: str  # linear or circular
    stokes: str  # those that the correlations give, in the order of IQUV
    spectral_frame: str  # as in FITS SPECSYS
    antenna_names: tuple[str, ...]  # every row of the ANTENNA table
    antenna_positions: np.ndarray  # (antenna, 3) ITRF metres
    antennas_used: np.ndarray  # indices of those that have selected rows
    times: np.ndarray  # distinct TIME values of the selected rows, ascending, MJD seconds
    windows: Sequence[Window]
    correlations: tuple[str, ...] = ()  # those used, such as (XX, YY); a single one stands for Stokes I
    empty_because: str = ""  # why the set has no usable sample, if so; it then has no blocks, and maybe no windows
    other_fields: np.ndarray | None = None  # those taken together with `field`, if any
    other_centres: np.ndarray | None = None  # (other field, 2) their phase centres, likewise

    @property
    def fields(self) -> list[int]:
        return [self.field, *([] if self.other_fields is None else self.other_fields.tolist())]

    def phase_centre_of(self, field: int) -> np.ndarray:
        """`field` is as in `Block`."""
        if self.other_centres is None or field not in self.fields[1:]:
            return self.phase_centre
        return self.other_centres[self.fields.index(field) - 1]


@dataclass(frozen=True)
class Probes:
    """A few rows of the Stokes parameters that are not imaged, but whose noise is that of one that is."""

    rows: np.ndarray  # (probe,) ascending positions in the block
    values: dict[str, Bulk]  # by Stokes letter: (probe, chan) complex64


@dataclass(frozen=True)
class Block:
    """Rows of one window and one stretch of time, sorted by baseline and then by time.

    Values are finite, and zero where the weight is zero. A block of coordinates alone has no values or weights.
    """

    window: int  # index into Observation.windows
    rows: Bulk  # (row,) int64 row numbers in the MS
    antenna1: Bulk  # (row,) int32
    antenna2: Bulk  # (row,) int32
    time: Bulk  # (row,) float64, MJD seconds
    interval: Bulk  # (row,) float64, seconds
    uvw: Bulk  # (row, 3) float64, metres
    weight: Bulk | None  # (row, chan) float32, inverse variance of Stokes I; 0 where flagged
    values: dict[str, Bulk]  # by Stokes letter, for those that the run needs: (row, chan) complex64
    cross_flags: Bulk | None = None  # (row, chan) bool, where only the cross hands are bad; None if nowhere
    field: int = -1  # the FIELD_ID of every row, if the fields taken differ in their phase centres; else -1
    probes: Probes | None = None

    def cut(self, rows: np.ndarray | slice = slice(None), channels: np.ndarray | slice = slice(None)) -> "Block":
        """Some of the rows and channels, in their order. `window` stays as it is."""

        def of(array: Bulk, chosen: np.ndarray | slice = rows) -> np.ndarray:
            return np.ascontiguousarray(array[:, channels][chosen])

        probes = None
        if self.probes:
            kept = np.arange(self.rows.shape[0])[rows]
            _, among_probes, places = np.intersect1d(self.probes.rows, kept, return_indices=True)
            probes = Probes(places, {letter: of(array, among_probes) for letter, array in self.probes.values.items()})
        names = "rows", "antenna1", "antenna2", "time", "interval", "uvw"
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in names},
            weight=None if self.weight is None else of(self.weight),
            values={letter: of(array) for letter, array in self.values.items()},
            cross_flags=None if self.cross_flags is None else of(self.cross_flags),
            probes=probes,
        )


@dataclass(frozen=True)
class Visibilities(Product):
    KIND = "visibilities"

    blocks: Iterable[Block]  # a list when read
    observation: Observation


@dataclass(frozen=True)
class ResidualBlock:
    ms: int  # position in the run's list of visibility files
    block: int
    values: dict[str, Bulk]  # as in Block; only the rows that sparsification keeps


@dataclass(frozen=True)
class Residuals(Product):
    """One shard's blocks of data minus model."""

    KIND = "residual visibilities"

    sparsify: int
    blocks: Iterable[ResidualBlock]  # a list when read

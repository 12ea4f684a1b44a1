"""What imaging and prediction have in common: the settings of a pass, and the planning of nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.ext.gridder_baseline import Nodes
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import ChunkGains, within_slots
from facetflow.stages.core.gridding.data.smearing import Smearing, smearing_margin
from facetflow.stages.core.gridding.kernels.interpolation import channel_layouts, interpolation_rule
from facetflow.stages.core.gridding.kernels.kernel import Kernel, kernel_for
from facetflow.stages.core.gridding.plan.spectral_basis import SpectralBasis
from facetflow.stages.core.gridding.plan.tiles import Extent, Group

NODE_BYTES = 8.5  # for each tile: the value, and a share of the group's plan
NODE_COUNT_MARGIN = 1.2  # the cost model's count of nodes is an estimate
_EQUAL_WIDTHS = 0.01  # times the accuracy; channels whose widths differ by less are smeared alike


@dataclass(frozen=True)
class Engine:
    accuracy: float
    threads: int = 1
    memory: float = 1e9  # bytes for nodes, grids and images
    smearing: Smearing | None = None
    progress: Callable[[float], None] = lambda fraction: None

    @property
    def kernel(self) -> Kernel:
        return kernel_for(self.accuracy)

    def threads_within(self, bytes_each: float, share: float = 0.5) -> int:
        """As many threads as this share of the memory can hold, and at least one."""
        return int(np.clip(share * self.memory // max(bytes_each, 1), 1, self.threads))


class Prepared:
    """What the groups that visit a chunk share. Two threads may make the same thing at once, which does no harm."""

    def __init__(
        self,
        engine: Engine,
        chunk: Chunk,
        basis: SpectralBasis | None = None,
        tracks: np.ndarray | None = None,  # as for `plan_nodes`, if not the chunk's own
        keep_channels: bool = False,
    ) -> None:
        self.engine, self.chunk, self.basis, self._tracks = engine, chunk, basis, tracks
        self._smeared, self._rule = engine.smearing is not None, interpolation_rule(engine.accuracy)
        unequal_smearing = self._smeared and np.ptp(chunk.widths) > _EQUAL_WIDTHS * engine.accuracy * chunk.widths.max()
        smooth = not (keep_channels or unequal_smearing) and (basis is None or basis.smooth)
        self._channels = channel_layouts(chunk.frequencies, chunk.widths, self._rule, smooth, basis and basis.weighted)
        self._latest: tuple[Extent, Nodes] | None = None
        self._gains: ChunkGains | None = None
        self._splits: dict[int, Split] = {}

    @property
    def gains(self) -> ChunkGains:
        self._gains = self._gains or ChunkGains(self.chunk)
        return self._gains

    @property
    def tracks(self) -> np.ndarray:
        if self._tracks is None:
            self._tracks = kernels().find_tracks(self.chunk, self._smeared)
        return self._tracks

    def nodes(self, group: Group) -> Nodes:
        extent = group.extent.grown(smearing_margin(self.chunk, group)) if self._smeared else group.extent
        latest = self._latest
        if latest is None or latest[0] != extent:
            latest = extent, kernels().plan_nodes(self.chunk, self.tracks, self._channels, self._rule, extent)
            self._latest = latest
        return latest[1]

    def split(self, inner: int) -> "Split":
        if inner not in self._splits:
            self._splits[inner] = Split(self, inner)
        return self._splits[inner]


class Split:
    """A chunk whose last `inner` Jones factors are left to the second level of a tree. See `kernels/routes.py`."""

    def __init__(self, whole: Prepared, inner: int) -> None:
        chunk, count = whole.chunk, max(0, len(whole.chunk.jones) - inner)
        outer = replace(chunk, jones=chunk.jones[:count])
        measured = "".join(stokes for stokes in "IQUV" if outer.coupled(stokes))
        self._inner = replace(chunk, jones=chunk.jones[count:], measured=measured, weight=chunk.weight[:0], values={})
        self._tracks, self._basis, self.inner_gains = whole.tracks, whole.basis, ChunkGains(self._inner)
        slot = self.inner_gains.slot
        self.outer = Prepared(whole.engine, outer, None, within_slots(whole.tracks, slot), keep_channels=True)
        changes = (slot[1:] != slot[:-1]) | (np.diff(chunk.antenna1) != 0) | (np.diff(chunk.antenna2) != 0)
        self.runs = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(slot)]])  # of rows with one inner factor
        self.power_terms = _power_terms(outer, self._inner)

    def shortened(self, nodes: Nodes) -> tuple[Prepared, np.ndarray]:
        """The chunk whose rows are the time nodes of `outer`; and for each, a row that has the same inner factors."""
        inner = self._inner
        uvw, time, rows = nodes.time_nodes(inner.time)
        columns = {name: getattr(inner, name)[rows] for name in ("interval", "antenna1", "antenna2", "usable")}
        ones = np.broadcast_to(np.ones(len(inner.frequencies), np.float32), (len(rows), len(inner.frequencies)))
        short = replace(inner, uvw=uvw, time=time, weight=ones, **columns)
        return Prepared(self.outer.engine, short, self._basis, self._tracks[rows]), rows


def _power_terms(outer: Chunk, inner: Chunk) -> list[tuple[tuple[int, int] | None, float]]:
    """|M|^2 as a sum of products of an outer and an inner power: the `GainTable.of_hands` and factor of each.

    For diagonal gains g and X = B_p B_q^H, it is the sum of |g_pi|^2 |g_qj|^2 |X_ij|^2 / 2.
    The list is empty if there is no such sum.
    """
    if outer.jones_entries == 1 or inner.jones_entries == 1:
        return [(None, 1.0)]
    paulis = sorted(map(outer.pauli, outer.measured))
    if outer.jones_entries == 4 or paulis not in ([0, 1], [0, 1, 2, 3]):
        return []
    if inner.jones_entries == 2:
        return [((0, 0), 0.5), ((1, 1), 0.5)]
    return [((i, j), 2.0) for i in range(2) for j in range(2) if i == j or len(paulis) == 4]


def largest_uvw(nodes: Nodes) -> np.ndarray:
    """The largest size of u, of v and of w, in wavelengths."""
    return np.array([nodes.largest_u, nodes.largest_v, nodes.largest_w]) * nodes.channels.wavenumbers[-1]


def largest_w(nodes: Nodes) -> float:
    """In wavelengths."""
    return float(largest_uvw(nodes)[2])

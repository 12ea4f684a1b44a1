"""What imaging and prediction have in common: the settings of a pass, and the planning of nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from facetflow.ext.gridder_baseline import Nodes
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import ChunkGains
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

    def __init__(self, engine: Engine, chunk: Chunk, basis: SpectralBasis | None = None) -> None:
        self.chunk, self._smeared, self._rule = chunk, engine.smearing is not None, interpolation_rule(engine.accuracy)
        unequal_smearing = self._smeared and np.ptp(chunk.widths) > _EQUAL_WIDTHS * engine.accuracy * chunk.widths.max()
        smooth = not unequal_smearing and (basis is None or basis.smooth)
        self._channels = channel_layouts(chunk.frequencies, chunk.widths, self._rule, smooth, basis and basis.weighted)
        self._latest: tuple[Extent, Nodes] | None = None
        self._gains: ChunkGains | None = None

    @property
    def gains(self) -> ChunkGains:
        self._gains = self._gains or ChunkGains(self.chunk)
        return self._gains

    def nodes(self, group: Group) -> Nodes:
        extent = group.extent.grown(smearing_margin(self.chunk, group)) if self._smeared else group.extent
        latest = self._latest
        if latest is None or latest[0] != extent:
            latest = extent, kernels().plan_nodes(self.chunk, self._channels, self._rule, extent, self._smeared)
            self._latest = latest
        return latest[1]


def largest_uvw(nodes: Nodes) -> np.ndarray:
    """The largest size of u, of v and of w, in wavelengths."""
    return np.array([nodes.largest_u, nodes.largest_v, nodes.largest_w]) * nodes.channels.wavenumbers[-1]


def largest_w(nodes: Nodes) -> float:
    """In wavelengths."""
    return float(largest_uvw(nodes)[2])

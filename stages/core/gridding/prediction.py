"""A sky to samples: evaluate each patch at the nodes, then interpolate, rotate and apply the Jones terms."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.gains import LANES
from facetflow.stages.core.gridding.engine import NODE_BYTES, Engine, Nodes, Prepared, largest_w
from facetflow.stages.core.gridding.kernels.planes import TileGrid, grid_bytes
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.sources import Sky, SourcePatch
from facetflow.stages.core.gridding.plan.tiles import Group, Tile
from facetflow.stages.core.runtime.threads import ordered_map

Key = TypeVar("Key")
_COMPONENTS_AT_ONCE = 512
_FWHM_TO_EXPONENT = np.pi / (2 * np.sqrt(np.log(2)))
PIECE_SAMPLES = 1 << 20  # blocks should come no larger, to bound the memory of a thread


@dataclass(frozen=True)
class _Planned:
    """One range of channels of one block, as one group sees it."""

    nodes: Nodes
    values: np.ndarray  # (stokes, patch, node) complex64
    phase_centre: np.ndarray


@dataclass
class _Block(Generic[Key]):
    key: Key
    chunk: Chunk
    gridded: dict[Group[SourcePatch], list[_Planned]] = field(default_factory=dict)  # by range of channels
    result: dict[str, np.ndarray] = field(default_factory=dict)


class Predictor:
    """Grids are costly to make, so those patches are evaluated for many blocks at once; direct sums as they come.

    The nodes of all grids can far outweigh the samples. They are then taken in rounds, so that a batch has more blocks.
    """

    def __init__(self, engine: Engine, workload: Workload, sky: Sky) -> None:
        self.engine, self.workload, self.sky = engine, workload, sky
        self.on_grids = [group for group in sky.groups if group.members[0].tile]
        self._summed = [group for group in sky.groups if not group.members[0].tile]
        self._batch_memory = 0.35 * engine.memory

    def add_to(
        self, blocks: Iterable[tuple[Key, Chunk]], sign: float = 1
    ) -> Iterator[tuple[Key, dict[str, np.ndarray]]]:
        """For each block, which may have any number of channels: its values plus `sign` times the prediction.

        Only the Stokes visibilities that the model reaches are given; those that a block lacks count as zero.
        """
        done, rounds = 0.0, self._rounds()
        threads = self.engine.threads_within(self.workload.task_bytes + 64 * PIECE_SAMPLES, 0.45)
        for batch in self._batches(blocks, rounds):
            for number, groups in enumerate(rounds, 1):
                if number > 1:
                    batch = list(ordered_map(partial(self._with_nodes, groups), batch, self.engine.threads))
                self._degrid(batch, groups)
                is_last = number == len(rounds)
                expand = partial(self._expand, [*groups, *self._summed] if is_last else groups, sign)
                for block in ordered_map(expand, batch, threads, threads + 1):
                    done += block.chunk.samples / len(rounds)
                    self.engine.progress(done / max(1, self.workload.samples))
                    if is_last:
                        yield block.key, block.result
                        block.result = {}

    def _rounds(self) -> list[list[Group[SourcePatch]]]:
        """The first has the widest groups, and so the most nodes."""
        if not self.on_grids:
            return [[]]
        sample_bytes = 8 * len(self.sky.stokes) * self.workload.samples
        group_bytes = 1.2 * LANES * NODE_BYTES * len(self.sky.stokes) * self.workload.nodes(self.on_grids[0].extent)
        if group_bytes * len(self.on_grids) <= self._batch_memory:
            return [self.on_grids]
        fitting = int(max(self._batch_memory - sample_bytes, sample_bytes / 2) // group_bytes)
        count = max(fitting, -(-2 * self.engine.threads // LANES))  # at least two grids for each thread
        return [self.on_grids[first : first + count] for first in range(0, len(self.on_grids), count)]

    def _batches(
        self, items: Iterable[tuple[Key, Chunk]], rounds: list[list[Group[SourcePatch]]]
    ) -> Iterator[Iterable[_Block[Key]]]:
        """With the nodes of the first round."""
        blocks = (_Block(key, chunk) for key, chunk in items)
        if not self.on_grids:
            yield blocks
            return
        batch: list[_Block[Key]] = []
        held, threads = 0.0, self.engine.threads
        for block in ordered_map(partial(self._with_nodes, rounds[0]), blocks, threads, threads):
            batch.append(block)
            held += sum(NODE_BYTES * part.values.size for parts in block.gridded.values() for part in parts)
            held += sum(values.nbytes for values in block.chunk.values.values() if values.flags.writeable)  # not mapped
            held += 8 * block.chunk.samples * len(block.chunk.coupled(self.sky.stokes)) * (len(rounds) > 1)
            if held > self._batch_memory:
                yield batch
                batch, held = [], 0.0
        if batch:
            yield batch

    def _with_nodes(self, groups: list[Group[SourcePatch]], block: _Block[Key]) -> _Block[Key]:
        parts = [prepared for _, prepared in self._parts(block.chunk)]
        block.gridded = {group: [self._plan(part, group) for part in parts] for group in groups}
        return block

    def _parts(self, whole: Chunk) -> Iterator[tuple[slice, Prepared]]:
        for chosen in whole.channel_ranges() if whole.samples else []:
            yield chosen, Prepared(self.engine, whole.channels(chosen), self.sky.spectral_bandwidth)

    def _plan(self, prepared: Prepared, group: Group[SourcePatch]) -> _Planned:
        nodes = prepared.nodes(group)
        values = np.zeros((len(self.sky.stokes), len(group.members), nodes.count), np.complex64)
        return _Planned(nodes, values, prepared.chunk.phase_centre)

    def _degrid(self, batch: Iterable[_Block[Key]], groups: list[Group[SourcePatch]]) -> None:
        def work(task: tuple[Group[SourcePatch], int, Tile]) -> None:
            group, lane, tile = task
            self._degrid_patch(group.members[lane], tile, lane, [part for b in batch for part in b.gridded[group]])

        tasks = [(group, lane, p.tile) for group in groups for lane, p in enumerate(group.members) if p.tile]
        sizes = [grid_bytes(tile, self.engine.kernel, self.workload.largest_w) for _, _, tile in tasks]
        for _ in ordered_map(work, tasks, self.engine.threads_within(max(sizes, default=0))):
            pass

    def _degrid_patch(self, patch: SourcePatch, tile: Tile, lane: int, parts: Sequence[_Planned]) -> None:
        assert patch.sources.pixels is not None
        x, y = (patch.sources.pixels - [tile.box.x0, tile.box.y0]).T
        grid = TileGrid(tile, self.engine.kernel, max((largest_w(part.nodes) for part in parts), default=0))
        layouts = {part.nodes.channels for part in parts}
        basis = {layout: self.sky.basis(layout.node_frequencies).astype(np.float32, "C") for layout in layouts}
        for stokes, term in zip(*np.nonzero(patch.sources.mixture.any(axis=0))):
            image = np.zeros(tile.box.shape, np.float32)
            np.add.at(image, (y, x), patch.sources.mixture[:, stokes, term].astype(np.float32))
            grid.load(image)
            for part in parts:
                spectrum, values = basis[part.nodes.channels][term], part.values[stokes, lane].view(np.float32)
                if smearing := self.engine.smearing:
                    offset, radius = tile.centre - part.phase_centre, tile.extent.radius + tile.extent.n
                    kernels().gather_smeared(grid, part.nodes, spectrum, values, smearing, offset, radius)
                else:
                    kernels().gather(grid, part.nodes, spectrum, values)

    def _sum(self, prepared: Prepared, group: Group[SourcePatch]) -> _Planned:
        planned = self._plan(prepared, group)
        basis = self.sky.basis(planned.nodes.channels.node_frequencies)
        for lane, patch in enumerate(group.members):
            origin = patch.centre - planned.phase_centre
            for first in range(0, len(patch.sources.lmn), _COMPONENTS_AT_ONCE):
                some = slice(first, first + _COMPONENTS_AT_ONCE)
                offsets = _by_lanes(patch.sources.lmn[some] - patch.centre)
                axes = patch.sources.shapes
                shapes = None if axes is None else _by_lanes(_FWHM_TO_EXPONENT * axes[some].reshape(-1, 6))
                for mixture, values in zip(patch.sources.mixture[some].swapaxes(0, 1), planned.values[:, lane]):
                    if mixture.any():
                        spectra = np.zeros((basis.shape[1], len(offsets) * LANES), np.float32)
                        spectra[:, : len(mixture)] = (mixture @ basis).T
                        kernels().sum_components(
                            planned.nodes, offsets, spectra, shapes, self.engine.smearing, origin, values.view("f4")
                        )
        return planned

    def _expand(self, groups: list[Group[SourcePatch]], sign: float, block: _Block[Key]) -> _Block[Key]:
        whole = block.chunk
        shape = (len(whole.time), len(whole.frequencies))
        result = block.result or {
            stokes: np.array(whole.values[stokes]) if stokes in whole.values else np.zeros(shape, np.complex64)
            for stokes in whole.coupled(self.sky.stokes)
        }
        for position, (chosen, prepared) in enumerate(self._parts(whole)):
            chunk = prepared.chunk
            for group in groups:
                planned = block.gridded[group][position] if group in block.gridded else self._sum(prepared, group)
                table = prepared.gains.table(group.facets)
                for stokes, values in zip(self.sky.stokes, planned.values.view(np.float32)):
                    if targets := [result[seen][:, chosen] for seen in chunk.coupled(stokes)]:
                        kernels().add_prediction(
                            planned.nodes, chunk, targets, sign, table, chunk.pauli(stokes), group.centres, values
                        )
        block.gridded, block.result = {}, result
        return block


def _by_lanes(values: np.ndarray) -> np.ndarray:
    """(component, n) as (group, n, lane), padded with zeros."""
    padded = np.zeros((-(-len(values) // LANES) * LANES, values.shape[1]))
    padded[: len(values)] = values
    return np.ascontiguousarray(padded.reshape(-1, LANES, values.shape[1]).swapaxes(1, 2))

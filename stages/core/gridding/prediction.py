"""A sky to samples: the measurement equation (Tasse et al. 2018, Sect. 3.1), patch by patch.

    V = sum over patches of M exp(2 pi i (u l0 + v m0 + w (n0 - 1)) nu / c) V_patch

M is the Mueller matrix of the patch's facet, and (l0, m0) its centre. V_patch, the visibility relative to that centre,
varies slowly, so it is evaluated only at the nodes and interpolated to the samples.
"""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from facetflow.ext.gridder_baseline import LANES
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.data.smearing import baseline_spread
from facetflow.stages.core.gridding.engine import NODE_BYTES, NODE_COUNT_MARGIN, Engine, Prepared, largest_uvw
from facetflow.stages.core.gridding.evaluation import NodeValues, degrid_patch, sum_at_nodes
from facetflow.stages.core.gridding.kernels.planes import grid_bytes
from facetflow.stages.core.gridding.kernels.routes import Direct, by_trunk, route
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.sources import Sky, SourcePatch
from facetflow.stages.core.gridding.plan.tiles import Group, Slab
from facetflow.stages.core.runtime.threads import ordered_map

Key = TypeVar("Key")
_BATCH_SHARE, _EXPANDING_SHARE = 0.35, 0.45  # of the memory: for the nodes that are held, and for the threads' work
PIECE_SAMPLES = 1 << 20  # blocks should come no larger, to bound the memory of a thread


@dataclass
class _Block(Generic[Key]):
    key: Key
    chunk: Chunk
    gridded: dict[Group[SourcePatch], list[NodeValues]] = field(default_factory=dict)  # by range of channels
    result: dict[str, np.ndarray] = field(default_factory=dict)


class Predictor:
    """Grids are costly to make, so those patches are evaluated for many blocks at once; direct sums as they come.

    The nodes of all grids can far outweigh the samples. They are then taken in rounds, so that a batch has more blocks.
    """

    def __init__(self, engine: Engine, workload: Workload, sky: Sky) -> None:
        self.engine, self.workload, self.sky = engine, workload, sky
        self.on_grids = [group for group in sky.groups if any(patch.grid for patch in group.members)]
        self._summed = [group for group in sky.groups if not any(patch.grid for patch in group.members)]
        self._batch_memory = _BATCH_SHARE * engine.memory

    def add_to(
        self, blocks: Iterable[tuple[Key, Chunk]], sign: float = 1
    ) -> Generator[tuple[Key, dict[str, np.ndarray]], None, None]:
        """For each block, which may have any number of channels: its values plus `sign` times the prediction.

        Only the Stokes visibilities that the model reaches are given; those that a block lacks count as zero.
        """
        done, rounds = 0.0, self._rounds()
        letters = min(4, self.workload.terms * len(self.sky.stokes))
        in_branches = letters * max(
            (group.trunk.members[0].row_share for group in self.sky.groups if group.trunk), default=0
        )
        each = self.workload.task_bytes + 8 * LANES * PIECE_SAMPLES * (1 + min(letters, 2 * in_branches))
        threads = self.engine.threads_within(each, _EXPANDING_SHARE)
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
        if not self.on_grids:
            return [[]]
        sample_bytes = 8 * min(4, self.workload.terms * len(self.sky.stokes)) * self.workload.samples
        group_bytes = (
            NODE_COUNT_MARGIN
            * LANES
            * NODE_BYTES
            * len(self.sky.stokes)
            * self._nodes(self.on_grids)
            / len(self.on_grids)
        )
        if group_bytes * len(self.on_grids) <= self._batch_memory:
            return [self.on_grids]
        fitting = int(max(self._batch_memory - sample_bytes, sample_bytes / 2) // group_bytes)
        count = max(fitting, -(-2 * self.engine.threads // LANES))  # at least two grids for each thread
        return [self.on_grids[first : first + count] for first in range(0, len(self.on_grids), count)]

    def _nodes(self, groups: list[Group[SourcePatch]]) -> float:
        return sum(self.workload.nodes(group.extent) for group in groups)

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
        node_bytes = NODE_BYTES * max(map(self._nodes, rounds)) / self._nodes(rounds[0])  # a later round may have more
        for block in ordered_map(partial(self._with_nodes, rounds[0]), blocks, threads, threads):
            batch.append(block)
            held += sum(node_bytes * part.values.size for parts in block.gridded.values() for part in parts)
            held += sum(values.nbytes for values in block.chunk.values.values() if values.flags.writeable)  # not mapped
            held += 8 * block.chunk.samples * len(block.chunk.coupled(self.sky.stokes)) * (len(rounds) > 1)
            if held > self._batch_memory:
                yield batch
                batch, held = [], 0.0
        if batch:
            yield batch

    def _with_nodes(self, groups: list[Group[SourcePatch]], block: _Block[Key]) -> _Block[Key]:
        block.gridded = {group: [] for group in groups}
        for _, prepared in self._parts(block.chunk):
            for some in by_trunk(groups):
                way = route(prepared, some)
                for group in some:
                    block.gridded[group].append(self._plan(way, prepared.chunk, group))
        return block

    def _parts(self, whole: Chunk) -> Iterator[tuple[slice, Prepared]]:
        for chosen in whole.channel_ranges() if whole.samples else []:
            yield chosen, Prepared(self.engine, whole.channels(chosen), self.sky.basis)

    def _plan(self, way: Direct, chunk: Chunk, group: Group[SourcePatch]) -> NodeValues:
        nodes, spread = way.nodes(group), baseline_spread(chunk) if self.engine.smearing else 0
        values = np.zeros((len(self.sky.stokes), len(group.members), nodes.count), np.complex64)
        return NodeValues(nodes, chunk.phase_centre, values, spread, largest_uvw(nodes))

    def _degrid(self, batch: Iterable[_Block[Key]], groups: list[Group[SourcePatch]]) -> None:
        def work(task: tuple[Group[SourcePatch], int]) -> None:
            group, lane = task
            parts = [part for block in batch for part in block.gridded[group]]
            evaluate = degrid_patch if group.members[lane].grid else sum_at_nodes
            evaluate(self.engine, self.sky.basis, group.members[lane], lane, parts)

        tasks = [(group, lane) for group in groups for lane in range(len(group.members))]
        tasks.sort(key=lambda task: -task[0].extent.size)
        largest = max((self._grid_bytes(group.members[lane]) for group, lane in tasks), default=0)
        for _ in ordered_map(work, tasks, self.engine.threads_within(largest), len(tasks)):
            pass

    def _grid_bytes(self, patch: SourcePatch) -> float:
        if isinstance(patch.grid, Slab):
            return self.workload.component_grid_bytes(patch.grid, [one.looseness for one in patch.spectra])
        return grid_bytes(patch.grid, self.engine.kernel, self.workload.largest_w) if patch.grid else 0

    def _sum(self, way: Direct, chunk: Chunk, group: Group[SourcePatch]) -> NodeValues:
        planned = self._plan(way, chunk, group)
        for lane, patch in enumerate(group.members):
            sum_at_nodes(self.engine, self.sky.basis, patch, lane, [planned])
        return planned

    def _expand(self, groups: list[Group[SourcePatch]], sign: float, block: _Block[Key]) -> _Block[Key]:
        whole = block.chunk
        shape = (len(whole.time), len(whole.frequencies))
        result = block.result or {
            stokes: np.array(whole.values[stokes]) if stokes in whole.values else np.zeros(shape, np.complex64)
            for stokes in whole.coupled(self.sky.stokes)
        }
        for position, (chosen, prepared) in enumerate(self._parts(whole)):
            for some in by_trunk(groups):
                way = route(prepared, some)
                parts = (
                    block.gridded[group][position] if group in block.gridded else self._sum(way, prepared.chunk, group)
                    for group in some
                )
                patches = ((group, p.nodes, dict(zip(self.sky.stokes, p.values))) for group, p in zip(some, parts))
                way.predict(patches, sign, {stokes: values[:, chosen] for stokes, values in result.items()})
        block.gridded, block.result = {}, result
        return block

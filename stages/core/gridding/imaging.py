"""Samples to images: the weighted adjoint of the measurement equation (Tasse et al. 2018, Sect. 3.2).

    image(l, m) = Re sum of w M^H V exp(-2 pi i (u l + v m + w (n - 1)) nu / c)

over a band's samples, with the imaging weight w and the Mueller matrix M of the tile's facet. The data are streamed
once and reduced to nodes; then each tile's nodes are gridded and transformed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TypeVar

import numpy as np

from facetflow.ext.gridder_baseline import LANES, Nodes
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.engine import NODE_BYTES, NODE_COUNT_MARGIN, Engine, Prepared, largest_w
from facetflow.stages.core.gridding.kernels.planes import TileGrid, grid_bytes
from facetflow.stages.core.gridding.kernels.routes import PSF, Direct, by_trunk, route
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Group, Tile
from facetflow.stages.core.products.visibilities import BLOCK_SAMPLES
from facetflow.stages.core.runtime.threads import ordered_map

Result = TypeVar("Result")
Finish = Callable[[Tile, str, np.ndarray], Result]  # takes a tile, a product and its image
_NODE_SHARE = 0.4  # of the memory
_NODE_BYTES_PER_THREAD = 3e8  # holding more gains nothing, but for the groups of one trunk
# Nodes beyond this for each pixel are transformed in instalments. That adds about a seventh to the work, but lets
# several groups share a reading of large data, and gives every thread a tile.
_NODE_BYTES_PER_PIXEL = 80
_TASKS_PER_THREAD, _SMALLEST_TASK = 4, 1 << 17  # small data are cut finer, so that many threads find work
_BRANCH_BYTES = 64e6  # the usual rows of a trunk, for one chunk
_LONG_BASELINES = 3  # times the usual, in a chunk that has only those


def as_it_is(tile: Tile, product: str, image: np.ndarray) -> tuple[Tile, str, np.ndarray]:
    return tile, product, image


@dataclass(frozen=True)
class Averaged:
    """One chunk, as one group sees it."""

    nodes: Nodes
    values: np.ndarray  # (product, tile, node) complex64
    largest_w: float  # wavelengths
    sums: np.ndarray | None  # (2, chan, lane): sum(w) and sum(w |M|^2)


@dataclass
class Imager:
    """Makes the weighted adjoint of the data, not yet divided by anything, for each tile and product."""

    engine: Engine
    workload: Workload
    products: Sequence[str]  # Stokes letters, or PSF
    weight_scale: float = 1.0
    # Told (tile, frequencies, sum(w), sum(w |M|^2)) for some of the data, for the tiles in `measured`.
    on_sums: Callable[[Tile, np.ndarray, np.ndarray, np.ndarray], None] = lambda *_: None
    measured: set[Tile] = field(default_factory=set)
    own_engines: dict[Group[Tile], Engine] = field(default_factory=dict)  # for another accuracy or smearing
    nodes_gridded: int = 0

    def images(
        self,
        chunks: Callable[[], Iterable[Chunk]],
        groups: Sequence[Group[Tile]],
        finish: Finish[Result],
        share: float = 1,
        done: float = 0,
    ) -> Iterator[Result]:
        """`chunks` gives this share of the data, all in one band, and is called once for each of the `batches`.

        The threads put each image through `finish`. `done` is the progress so far.
        """
        for batch in self.batches(groups, share):
            half = share * len(batch) / len(groups) / 2
            images = len(self.products) * sum(len(group.members) for group in batch)
            for position, result in enumerate(self._image_batch(chunks(), batch, finish, share, done, half), 1):
                self.engine.progress(done + half * (1 + position / images))
                yield result
            done += 2 * half

    def batches(self, groups: Sequence[Group[Tile]], share: float) -> list[list[Group[Tile]]]:
        """Groups whose nodes, for this share of the data, fit in memory together."""
        most = _NODE_SHARE * self.engine.memory
        enough = min(most, _NODE_BYTES_PER_THREAD * max(4, self.engine.threads))
        batches: list[list[Group[Tile]]] = []
        held = np.inf
        for some in by_trunk(groups):
            needs = [self._needs(group, share) for group in some]
            if held + sum(needs) > enough:
                held = np.inf
            room = min(most, sum(needs) / np.ceil(sum(needs) / most) + max(needs))  # a trunk is cut in equal parts
            for group, own in zip(some, needs):
                if held + own > max(room, enough):
                    batches.append([])
                    held = 0
                batches[-1].append(group)
                held += own
        return batches

    def chunk_samples(self, groups: Sequence[Group[Tile]], share: float) -> int:
        """The size of chunk that gives every thread work, and that a thread has the memory for."""
        tasks = min(len(list(by_trunk(batch))) for batch in self.batches(groups, share))
        most = min(BLOCK_SAMPLES, self._branch_memory / max(self._branch_bytes(groups), 1e-9))
        return int(
            max(
                min(share * self.workload.samples * tasks / (_TASKS_PER_THREAD * self.engine.threads), most),
                _SMALLEST_TASK,
            )
        )

    def cache_bytes(self, groups: Sequence[Group[Tile]]) -> float:
        """The memory that the nodes and the threads leave for data."""
        each = max(self._task_bytes(groups), self._grid_bytes(groups))
        return max(0.2 * self.engine.memory, (1 - _NODE_SHARE) * self.engine.memory - self.engine.threads * each)

    def _engine(self, group: Group[Tile]) -> Engine:
        return self.own_engines.get(group, self.engine)

    def _needs(self, group: Group[Tile], share: float) -> float:
        nodes = NODE_COUNT_MARGIN * len(group.members) * NODE_BYTES * self.workload.nodes(group.extent) * share
        pixels = sum(tile.pixels for tile in group.members)
        return len(self.products) * (min(nodes, _NODE_BYTES_PER_PIXEL * pixels) + 4 * pixels)

    @property
    def _branch_memory(self) -> float:
        return min(_BRANCH_BYTES, 0.05 * self.engine.memory)

    def _branch_bytes(self, groups: Sequence[Group[Tile]]) -> float:
        """For each sample of a chunk, in the first level of a tree."""
        share = max((group.trunk.members[0].row_share for group in groups if group.trunk), default=0)
        return 8 * LANES * min(4, self.workload.terms * len(self.products)) * share

    def _task_bytes(self, groups: Sequence[Group[Tile]]) -> float:
        return self.workload.task_bytes + _LONG_BASELINES * self._branch_memory * any(group.trunk for group in groups)

    def _grid_bytes(self, groups: Iterable[Group[Tile]]) -> float:
        w = self.workload.largest_w
        return max(grid_bytes(tile, self._engine(group).kernel, w) for group in groups for tile in group.members)

    def _image_batch(
        self,
        chunks: Iterable[Chunk],
        batch: list[Group[Tile]],
        finish: Finish[Result],
        share: float,
        done: float,
        step: float,
    ) -> Iterator[Result]:
        held: dict[Group[Tile], list[Averaged]] = {group: [] for group in batch}
        earlier: dict[tuple[Tile, str], np.ndarray] = {}
        sums: dict[tuple[Group[Tile], bytes], np.ndarray] = {}
        needs = NODE_COUNT_MARGIN * sum(self._needs(group, share) for group in batch)
        room = min(_NODE_SHARE * self.engine.memory, max(needs, _NODE_BYTES_PER_THREAD * max(4, self.engine.threads)))
        held_bytes, samples, counted = 0, 0, None
        for chunk, results in self._averaged(chunks, batch):
            for group, averaged in results.items():
                held[group].append(averaged)
                held_bytes += averaged.values.nbytes + averaged.nodes.nbytes
                self.nodes_gridded += averaged.nodes.count * len(group.members)
                if averaged.sums is not None:
                    key = group, np.asarray(chunk.frequencies, float).tobytes()
                    sums[key] = sums.get(key, 0) + averaged.sums
            if chunk is not counted:
                counted, samples = chunk, samples + chunk.samples
                self.engine.progress(done + step * min(1, samples / max(1, share * self.workload.samples)))
                if held_bytes > room:  # more data than memory: transform what there is, and go on
                    for tile, product, image in self._transformed(held, earlier, as_it_is):
                        earlier[tile, product] = image
                    held, held_bytes = {group: [] for group in batch}, 0
        for (group, frequencies), totals in sums.items():
            for lane, tile in enumerate(group.members):
                if tile in self.measured:
                    self.on_sums(tile, np.frombuffer(frequencies), *totals[..., lane])
        yield from self._transformed(held, earlier, finish)

    def _averaged(
        self, chunks: Iterable[Chunk], batch: list[Group[Tile]]
    ) -> Iterator[tuple[Chunk, dict[Group[Tile], Averaged]]]:
        def work(task: tuple[Prepared, list[Group[Tile]]]) -> tuple[Chunk, dict[Group[Tile], Averaged]]:
            prepared, groups = task
            way = route(prepared, groups, self.weight_scale, PSF in self.products)
            return prepared.chunk, {group: self._average(way, prepared.chunk, group) for group in groups}

        def tasks() -> Iterator[tuple[Prepared, list[Group[Tile]]]]:
            sets = list(by_trunk(batch))
            for chunk in chunks:
                prepared = cache(partial(Prepared, chunk=chunk))
                in_view = ([group for group in groups if chunk.sees(group.facets)] for groups in sets)
                yield from ((prepared(self._engine(groups[0])), groups) for groups in in_view if groups)

        return ordered_map(work, tasks(), self.engine.threads_within(self._task_bytes(batch), 0.4))

    def _average(self, way: Direct, chunk: Chunk, group: Group[Tile]) -> Averaged:
        nodes = way.nodes(group)
        values = np.empty((len(self.products), len(group.members), nodes.count), np.complex64)
        for product, out in zip(self.products, values):
            way.average(group, nodes, product, out)
        if PSF in self.products and self._engine(group).smearing:
            for tile, tile_values in zip(group.members, values[self.products.index(PSF)]):
                tile_values *= self._smearing_factors(nodes, tile.centre - chunk.phase_centre)
        sums = None if self.measured.isdisjoint(group.members) else way.sums(group)
        return Averaged(nodes, values, largest_w(nodes), sums)

    def _smearing_factors(self, nodes: Nodes, offset: np.ndarray) -> np.ndarray:
        unit_source = np.zeros((len(nodes.channels.node_wavenumbers), LANES), np.float32)
        unit_source[:, 0] = 1
        factors = np.zeros(nodes.count, np.complex64)
        kernels().sum_components(
            nodes, np.zeros((1, 3, LANES)), unit_source, None, self.engine.smearing, offset, factors.view(np.float32)
        )
        return factors

    def _transformed(
        self,
        held: dict[Group[Tile], list[Averaged]],
        earlier: dict[tuple[Tile, str], np.ndarray],
        finish: Finish[Result],
    ) -> Iterator[Result]:
        def work(task: tuple[Group[Tile], int, int]) -> Result:
            group, lane, index = task
            tile, product = group.members[lane], self.products[index]
            grid = TileGrid(tile, self._engine(group).kernel, max((part.largest_w for part in held[group]), default=0))
            grid.add((averaged.nodes, averaged.values[index, lane]) for averaged in held[group])
            image = grid.image()
            if (tile, product) in earlier:
                image += earlier.pop((tile, product))
            return finish(tile, product, image)

        products = range(len(self.products))
        tasks = [(group, lane, index) for group in held for lane in range(len(group.members)) for index in products]
        tasks.sort(key=lambda task: -task[0].extent.size)
        # A batch has room for all its images, so no thread need wait for a slow tile to be taken.
        return ordered_map(work, tasks, self.engine.threads_within(self._grid_bytes(held)), len(tasks))

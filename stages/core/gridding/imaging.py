"""Samples to images: the weighted adjoint of the measurement equation (Tasse et al. 2018, Sect. 3.2).

    image(l, m) = Re sum of w M^H V exp(-2 pi i (u l + v m + w (n - 1)) nu / c)

over a band's samples, with the imaging weight w and the Mueller matrix M of the tile's facet. The data are streamed
once and reduced to nodes; then each tile's nodes are gridded and transformed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from facetflow.ext.gridder_baseline import LANES, Nodes
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.engine import NODE_BYTES, NODE_COUNT_MARGIN, Engine, Prepared, largest_w
from facetflow.stages.core.gridding.kernels.planes import TileGrid, grid_bytes
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Group, Tile
from facetflow.stages.core.runtime.threads import ordered_map

PSF = "PSF"  # in place of a Stokes letter: the image of a source of 1 Jy at each tile's centre
_NODE_BYTES_PER_THREAD = 3e8  # holding more gains nothing
# Nodes beyond this for each pixel are transformed in instalments. That adds about a seventh to the work, but lets
# several groups share a reading of large data, and gives every thread a tile.
_NODE_BYTES_PER_PIXEL = 80


@dataclass(frozen=True)
class Averaged:
    """One chunk, as one group sees it."""

    nodes: Nodes
    values: np.ndarray  # (product, tile, node) complex64
    frequencies: np.ndarray
    sums: np.ndarray | None  # (2, chan, lane): sum(w) and sum(w |M|^2)


@dataclass
class Imager:
    """Makes the weighted adjoint of the data, not yet divided by anything, for each tile and product."""

    engine: Engine
    workload: Workload
    products: Sequence[str]  # Stokes letters, or PSF
    weight_scale: float = 1.0
    # Told (tile, frequencies, sum(w), sum(w |M|^2)) for each chunk, for the tiles in `measured`.
    on_sums: Callable[[Tile, np.ndarray, np.ndarray, np.ndarray], None] = lambda *_: None
    measured: set[Tile] = field(default_factory=set)
    finish: Callable[[Tile, np.ndarray], np.ndarray] = lambda tile, image: image  # runs on the threads
    own_engines: dict[Group[Tile], Engine] = field(default_factory=dict)  # for another accuracy or smearing
    nodes_gridded: int = 0

    def images(
        self, chunks: Callable[[], Iterable[Chunk]], groups: Sequence[Group[Tile]], band: int = 0, bands: int = 1
    ) -> Iterator[tuple[Tile, str, np.ndarray]]:
        """`chunks` gives one band, and is called once for each batch of groups whose nodes fit in memory."""
        done = 0
        for batch in self._batches(groups, bands):
            start, share = (band + done / len(groups)) / bands, len(batch) / len(groups) / bands / 2
            images = len(self.products) * sum(len(group.members) for group in batch)
            for position, result in enumerate(self._image_batch(chunks(), batch, start, share, bands), 1):
                self.engine.progress(start + share * (1 + position / images))
                yield result
            done += len(batch)

    def _engine(self, group: Group[Tile]) -> Engine:
        return self.own_engines.get(group, self.engine)

    @property
    def _node_memory(self) -> float:
        return min(0.4 * self.engine.memory, _NODE_BYTES_PER_THREAD * max(4, self.engine.threads))

    def _batches(self, groups: Sequence[Group[Tile]], bands: int) -> Iterator[list[Group[Tile]]]:
        batch: list[Group[Tile]] = []
        held = 0.0
        for group in groups:
            nodes = NODE_COUNT_MARGIN * LANES * NODE_BYTES * self.workload.nodes(group.extent) / bands
            pixels = sum(tile.pixels for tile in group.members)
            needs = len(self.products) * (min(nodes, _NODE_BYTES_PER_PIXEL * pixels) + 4 * pixels)
            if batch and held + needs > self._node_memory:
                yield batch
                batch, held = [], 0.0
            batch.append(group)
            held += needs
        if batch:
            yield batch

    def _image_batch(
        self, chunks: Iterable[Chunk], batch: list[Group[Tile]], start: float, share: float, bands: int
    ) -> Iterator[tuple[Tile, str, np.ndarray]]:
        held: dict[Group[Tile], list[Averaged]] = {group: [] for group in batch}
        earlier: dict[tuple[Tile, str], np.ndarray] = {}
        held_bytes = samples = 0
        for chunk, group, averaged in self._averaged(chunks, batch):
            held[group].append(averaged)
            held_bytes += averaged.values.nbytes + averaged.nodes.nbytes
            self._count(group, averaged)
            if group is batch[-1]:
                samples += chunk.samples
                self.engine.progress(start + share * min(1, samples * bands / max(1, self.workload.samples)))
                if held_bytes > self._node_memory:  # more data than memory: transform what there is, and go on
                    for tile, product, image in self._transformed(held, earlier):
                        earlier[tile, product] = image
                    held, held_bytes = {group: [] for group in batch}, 0
        yield from self._transformed(held, earlier)

    def _averaged(
        self, chunks: Iterable[Chunk], batch: list[Group[Tile]]
    ) -> Iterator[tuple[Chunk, Group[Tile], Averaged]]:
        def work(task: tuple[Prepared, Group[Tile]]) -> tuple[Chunk, Group[Tile], Averaged]:
            return task[0].chunk, task[1], self._average(*task)

        def tasks() -> Iterator[tuple[Prepared, Group[Tile]]]:
            for chunk in chunks:
                prepared = cache(partial(Prepared, chunk=chunk))
                yield from ((prepared(self._engine(group)), group) for group in batch)

        return ordered_map(work, tasks(), self.engine.threads_within(self.workload.task_bytes, 0.4))

    def _average(self, prepared: Prepared, group: Group[Tile]) -> Averaged:
        chunk, scale = prepared.chunk, self.weight_scale
        nodes, table = prepared.nodes(group), prepared.gains.table(group.facets)
        values = np.empty((len(self.products), len(group.members), nodes.count), np.complex64)
        terms = len(chunk.coupled("I"))
        for product, out in zip(self.products, values.view(np.float32)):
            if product == PSF:
                kernels().average_weights(nodes, chunk, scale, table, terms, out)
            else:
                data = [chunk.values[stokes] for stokes in chunk.coupled(product)]
                kernels().average_data(nodes, chunk, data, scale, table, chunk.pauli(product), group.centres, out)
        if PSF in self.products and self._engine(group).smearing:
            for tile, tile_values in zip(group.members, values[self.products.index(PSF)]):
                tile_values *= self._smearing_factors(nodes, tile.centre - chunk.phase_centre)
        wanted = not self.measured.isdisjoint(group.members)
        sums = kernels().sum_response(chunk.weight, scale, table, terms) if wanted else None
        return Averaged(nodes, values, chunk.frequencies, sums)

    def _smearing_factors(self, nodes: Nodes, offset: np.ndarray) -> np.ndarray:
        unit_source = np.zeros((len(nodes.channels.node_wavenumbers), LANES), np.float32)
        unit_source[:, 0] = 1
        factors = np.zeros(nodes.count, np.complex64)
        kernels().sum_components(
            nodes, np.zeros((1, 3, LANES)), unit_source, None, self.engine.smearing, offset, factors.view(np.float32)
        )
        return factors

    def _count(self, group: Group[Tile], averaged: Averaged) -> None:
        self.nodes_gridded += averaged.nodes.count * len(group.members)
        for lane, tile in enumerate(group.members):
            if averaged.sums is not None and tile in self.measured:
                self.on_sums(tile, averaged.frequencies, *averaged.sums[..., lane])

    def _transformed(
        self, held: dict[Group[Tile], list[Averaged]], earlier: dict[tuple[Tile, str], np.ndarray]
    ) -> Iterator[tuple[Tile, str, np.ndarray]]:
        def work(task: tuple[Group[Tile], int, int]) -> tuple[Tile, str, np.ndarray]:
            group, lane, index = task
            tile, product = group.members[lane], self.products[index]
            grid = TileGrid(
                tile, kernels_of[group], max((largest_w(averaged.nodes) for averaged in held[group]), default=0)
            )
            for averaged in held[group]:
                grid.add(averaged.nodes, averaged.values[index, lane])
            image = self.finish(tile, grid.image())
            if (tile, product) in earlier:
                image += earlier.pop((tile, product))
            return tile, product, image

        kernels_of, products = {group: self._engine(group).kernel for group in held}, range(len(self.products))
        tasks = [(group, lane, index) for group in held for lane in range(len(group.members)) for index in products]
        largest = max(
            grid_bytes(tile, kernels_of[group], self.workload.largest_w) for group in held for tile in group.members
        )
        # A batch has room for all its images, so no thread need wait for a slow tile to be taken.
        return ordered_map(work, tasks, self.engine.threads_within(largest), len(tasks))

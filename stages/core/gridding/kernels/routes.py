"""The two routes between a chunk's samples and the nodes of a group: direct, or through a branch of the tree.

With the gains G that a branch shares and the beam B of a tile, J = G B, and so the Mueller matrix is M = M_G M_B.
The first level applies M_G^H, rotates to the branch's centre and interpolates along time only. Its nodes are the rows
of a shorter chunk with the same channels. None of its spans crosses a step of B, so the second level can apply M_B^H
to those rows and take them to the tile, just as the direct route does with samples.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from facetflow.ext.gridder_baseline import Nodes
from facetflow.ext.variants import kernels
from facetflow.stages.core.gridding.data.gains import GainTable
from facetflow.stages.core.gridding.engine import Prepared
from facetflow.stages.core.gridding.plan.tiles import AnyPatch, Branch, Group

PSF = "PSF"  # in place of a Stokes letter: the image of a source of 1 Jy at each tile's centre


class Direct:
    """A route belongs to one thread. `scale` multiplies the weights."""

    def __init__(self, prepared: Prepared, scale: float = 1.0) -> None:
        self._prepared, self._chunk, self._scale = prepared, prepared.chunk, scale
        self._latest: tuple[Group, GainTable] | None = None

    def nodes(self, group: Group) -> Nodes:
        return self._prepared.nodes(group)

    def average(self, group: Group, nodes: Nodes, product: str, out: np.ndarray) -> None:
        """Fills `out`, (tile, node) complex64, with w M^H V for a Stokes letter, or with w |M|^2 for PSF."""
        chunk, table, floats = self._chunk, self._table(group), out.view(np.float32)
        if product == PSF:
            kernels().average_weights(nodes, chunk, self._scale, table, len(chunk.coupled("I")), floats)
        else:
            data = [chunk.values[stokes] for stokes in chunk.coupled(product)]
            kernels().average_data(nodes, chunk, data, self._scale, table, chunk.pauli(product), group.centres, floats)

    def sums(self, group: Group) -> np.ndarray:
        """(2, chan, lane): sum(w) over the samples that have a solution, and sum(w |M|^2)."""
        chunk = self._chunk
        return kernels().sum_response(chunk.weight, self._scale, self._table(group), len(chunk.coupled("I")))

    def predict(
        self,
        patches: Iterable[tuple[Group, Nodes, Mapping[str, np.ndarray]]],
        sign: float,
        out: Mapping[str, np.ndarray],
    ) -> None:
        """Adds `sign` times the visibilities to `out`. With each group come its values, (patch, node), by letter."""
        chunk = self._chunk
        for group, nodes, by_letter in patches:
            for stokes, values in by_letter.items():
                if targets := [out[seen] for seen in chunk.coupled(stokes)]:
                    table, floats = self._table(group), values.view(np.float32)
                    kernels().add_prediction(
                        nodes, chunk, targets, sign, table, chunk.pauli(stokes), group.centres, floats
                    )

    def _table(self, group: Group) -> GainTable:
        if self._latest is None or self._latest[0] is not group:
            self._latest = group, self._prepared.gains.table(group.facets)
        return self._latest[1]


class Branched(Direct):
    """For the groups of one trunk. The first level is worked out once, when a group first needs it."""

    def __init__(self, prepared: Prepared, trunk: Group[Branch], scale: float = 1.0) -> None:
        super().__init__(prepared, scale)
        self._trunk, self._split = trunk, prepared.split(trunk.members[0].inner)
        self._first, self._first_nodes = Direct(self._split.outer, scale), self._split.outer.nodes(trunk)
        self._short, first_rows = self._split.shortened(self._first_nodes)
        self._at_rows, self._at_runs = map(self._split.inner_gains.indices, (first_rows, self._split.runs[:-1]))
        self._coupled = cache(self._short.chunk.coupled)
        self._inner: tuple[Group, GainTable] | None = None
        self._reduced: dict[object, np.ndarray] = {}

    def nodes(self, group: Group) -> Nodes:
        return self._short.nodes(group)

    def average(self, group: Group, nodes: Nodes, product: str, out: np.ndarray) -> None:
        short, table = self._short.chunk, replace(self._inner_table(group), **self._at_rows)
        if product != PSF:
            data = [self._data(stokes)[group.lane] for stokes in self._coupled(product)]
            floats = out.view(np.float32)
            kernels().average_data(nodes, short, data, 1, table, short.pauli(product), group.offsets, floats)
            return
        for index, (hands, factor) in enumerate(self._split.power_terms):
            part = np.empty_like(out) if index else out
            weighted, terms = replace(short, weight=self._weights(hands)[group.lane]), self._inner_terms(hands)
            kernels().average_weights(nodes, weighted, factor, table.of_hands(hands), terms, part.view(np.float32))
            if index:
                out += part

    def sums(self, group: Group) -> np.ndarray:
        if not self._split.power_terms:
            return super().sums(group)
        table = replace(self._inner_table(group), **self._at_runs)

        def summed(which: int, hands: tuple[int, int] | None, factor: float) -> np.ndarray:
            weight = self._run_sums(hands)[which, group.lane]
            return kernels().sum_response(weight, factor, table.of_hands(hands), self._inner_terms(hands))[which]

        return np.array([summed(0, None, 1), sum(summed(1, *term) for term in self._split.power_terms)])

    def predict(
        self,
        patches: Iterable[tuple[Group, Nodes, Mapping[str, np.ndarray]]],
        sign: float,
        out: Mapping[str, np.ndarray],
    ) -> None:
        short, reduced = self._short.chunk, dict[str, np.ndarray]()
        for group, nodes, by_letter in patches:
            table = replace(self._inner_table(group), **self._at_rows)
            for stokes, values in by_letter.items():
                seen = self._coupled(stokes)
                reduced |= {letter: np.zeros(self._shape, np.complex64) for letter in seen if letter not in reduced}
                if targets := [reduced[letter][group.lane] for letter in seen]:
                    floats = values.view(np.float32)
                    kernels().add_prediction(
                        nodes, short, targets, 1, table, short.pauli(stokes), group.offsets, floats
                    )
        at_nodes = {letter: values.reshape(len(values), -1) for letter, values in reduced.items()}
        self._first.predict([(self._trunk, self._first_nodes, at_nodes)], sign, out)

    @property
    def _shape(self) -> tuple[int, ...]:
        """(branch, row of the short chunk, chan)"""
        return len(self._trunk.members), *self._short.chunk.weight.shape

    def _data(self, stokes: str) -> np.ndarray:
        if stokes not in self._reduced:
            values = self._reduced[stokes] = np.empty(self._shape, np.complex64)
            self._first.average(self._trunk, self._first_nodes, stokes, values.reshape(len(values), -1))
        return self._reduced[stokes]

    def _weights(self, hands: tuple[int, int] | None) -> np.ndarray:
        if (PSF, hands) not in self._reduced:
            values, (table, terms) = np.empty(self._shape, np.complex64), self._outer(hands)
            floats = values.reshape(len(values), -1).view(np.float32)
            kernels().average_weights(self._first_nodes, self._chunk, self._scale, table, terms, floats)
            self._reduced[PSF, hands] = values.real.copy()
        return self._reduced[PSF, hands]

    def _run_sums(self, hands: tuple[int, int] | None) -> np.ndarray:
        if ("sums", hands) not in self._reduced:
            weight, runs = self._chunk.weight, self._split.runs
            self._reduced["sums", hands] = kernels().sum_response_by_run(weight, self._scale, *self._outer(hands), runs)
        return self._reduced["sums", hands]

    def _outer(self, hands: tuple[int, int] | None) -> tuple[GainTable, int]:
        terms = 1 if hands else len(self._split.outer.chunk.coupled("I"))
        return self._first._table(self._trunk).of_hands(hands), terms

    def _inner_terms(self, hands: tuple[int, int] | None) -> int:
        return 1 if hands else len(self._coupled("I"))

    def _inner_table(self, group: Group) -> GainTable:
        if self._inner is None or self._inner[0] is not group:
            self._inner = group, self._split.inner_gains.table(group.facets)
        return self._inner[1]


def route(prepared: Prepared, groups: Sequence[Group], scale: float = 1.0, for_psfs: bool = False) -> Direct:
    """For groups that have one trunk, or none."""
    trunk = groups[0].trunk
    if trunk is None or (for_psfs and not prepared.split(trunk.members[0].inner).power_terms):
        return Direct(prepared, scale)
    return Branched(prepared, trunk, scale)


def by_trunk(groups: Iterable[Group[AnyPatch]]) -> Iterator[list[Group[AnyPatch]]]:
    """Those of each trunk together, and any other by itself."""
    sets: dict[Group, list[Group[AnyPatch]]] = {}
    for group in groups:
        sets.setdefault(group.trunk or group, []).append(group)
    return iter(sets.values())

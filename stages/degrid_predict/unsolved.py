"""The samples for which part of a model cannot be predicted, as a direction that holds flux has no solution."""

from collections.abc import Sequence

import numpy as np

from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import Jones, JonesFactor
from facetflow.stages.core.products.visibilities import Block
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import assign_facets


class Unsolved:
    def __init__(self, jones: Sequence[Jones], facets: Facets, components: Components) -> None:
        """`jones` is by set. With blending a component also goes through its neighbours, so every facet counts."""
        self._jones = jones
        self._facets = np.arange(len(facets) if facets.blend and len(components) else 0)
        if len(components) and not facets.blend:
            self._facets = np.unique(assign_facets(components, facets))
        self._current: tuple[int, list[tuple[JonesFactor, np.ndarray]]] = -1, []

    def samples(self, ms_index: int, block: Block, frequencies: np.ndarray) -> np.ndarray | None:
        """(row, chan) bool; None if there is none. Autocorrelations, which are not imaged, are never marked."""
        if self._current[0] != ms_index:
            gaps = [(factor, self._gaps(factor)) for factor in self._jones[ms_index].factors]
            self._current = ms_index, [(factor, gap) for factor, gap in gaps if gap.any()]
        if not self._current[1]:
            return None
        time, first, second = block.time[...], block.antenna1[...], block.antenna2[...]
        found = np.zeros((len(time), len(frequencies)), bool)
        for factor, gap in self._current[1]:
            slots = np.searchsorted(factor.time_edges, time, "right")
            by_cell = gap[slots, :, factor.antenna_index[first]] | gap[slots, :, factor.antenna_index[second]]
            found |= by_cell[:, np.searchsorted(factor.frequency_edges, frequencies, "right")]
        found[first == second] = False
        return found if found.any() else None

    def _gaps(self, factor: JonesFactor) -> np.ndarray:
        """(time, freq, antenna): where any of the facets lacks a solution."""
        gaps = np.zeros(factor.values.shape[1:4], bool)
        for direction in np.unique(factor.direction_index[self._facets]).tolist():
            gaps |= ~np.isfinite(factor.values[direction]).all(-1)
        return gaps

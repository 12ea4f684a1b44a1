"""How much of the solutions is flagged, and whether that leaves a direction or an antenna with nothing."""

from collections.abc import Callable

import numpy as np

from facetflow.stages.compute_jones.term import Term
from facetflow.stages.core.formats.solutions.spans import some_of
from facetflow.stages.core.formats.solutions.table import Table
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError


class FlagTally:
    def __init__(self, observation: Observation, facets: Facets) -> None:
        self._observation, self._facets = observation, facets
        self._counts: list[tuple[Table, Term, np.ndarray]] = []  # good cells by direction and antenna

    def watcher(self, table: Table, term: Term) -> Callable[[np.ndarray], None]:
        """A function to be shown every value of the term once."""
        good = np.zeros((term.shape[0], term.shape[3]), np.int64)
        self._counts.append((table, term, good))

        def count(values: np.ndarray) -> None:
            good[...] += np.isfinite(values[..., 0]).sum((1, 2))

        return count

    def report(self) -> None:
        used, ms = self._observation.antennas_used, self._observation.path
        solved = np.ones((len(self._facets), len(used)), bool)
        fractions, paths = {}, []
        for table, term, good in self._counts:
            own = good[term.grid.direction_index][:, term.grid.antenna_index[used]] > 0
            if self._facets.interpolate:  # `own` is by solved direction, and those that have none are filled in
                own = own.any(0, keepdims=True)
            solved &= own
            fractions[str(table)] = round(1 - float(good.sum()) * term.entries / term.size, 6)
            if not own.all():
                paths.append(str(table.path))
        files = ", ".join(dict.fromkeys(paths))
        empty = solved.sum(1) < min(2, len(used))
        if empty.all():
            raise InputError(
                f"{files}: the solutions are flagged or NaN for every baseline of {ms}, in every direction. "
                "Use other solutions, or leave this set out."
            )
        names = [self._facets.names[facet] for facet in np.flatnonzero(empty)]
        if names:
            log.warn(f"{files}: every solution is flagged for facet {some_of(names)}. {ms} adds no data there.")
        if idle := [self._observation.antenna_names[antenna] for antenna in used[~solved.any(0)]]:
            log.warn(f"{files}: there is no good solution for {some_of(idle)}, whose data in {ms} are left out.")
        if fractions:
            log.note(flagged_solutions=fractions, facets_without_solutions=names)

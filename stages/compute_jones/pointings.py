"""The beam of each of a set's pointings, in a run whose fields or sets differ in their beams, and their mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.compute_jones.beam import Nodes, facet_term, mean_beam, mean_nodes
from facetflow.stages.compute_jones.term import Term
from facetflow.stages.core.beams.coverage import facets_in_view
from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.beams.pointing import by_pointing
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import BeamPower, Pointing
from facetflow.stages.core.products.visibilities import Block

_ROWS_WEIGHED = 512  # of each block
_SPARE_NODES = 2  # on each side, for cubic interpolation


def pointing_terms(
    first: Beam, blocks: Sequence[Block], facets: Facets, memory: int, threads: int
) -> tuple[Term, BeamPower, list[Pointing]]:
    """The first pointing's term, the mean of all by their weights, and each of them."""
    nodes, parts = mean_nodes(first, facets), by_pointing(first.options, first.observation)
    smooth = np.zeros((len(nodes.frequencies), len(nodes.y), len(nodes.x)))
    at_facets, terms, pointings = np.zeros((len(nodes.frequencies), len(facets))), [], []
    for part in parts:
        own = [block for block in blocks if len(parts) == 1 or block.field in part.fields]
        if blocks and not own:  # it is wholly flagged
            continue
        times = np.unique(np.concatenate([np.unique(block.time[...]) for block in own] or [part.times]))
        beam = first if len(parts) == 1 else type(first)(first.options, replace(part, times=times))
        in_view, gains = facets_in_view(facets, beam.pointing, beam.reach), beam.without_nulls()
        chosen = in_view if in_view.any() else np.arange(len(facets)) == 0  # a term needs some direction
        term, steady = facet_term(gains, facets, chosen, 0, memory // len(parts), threads)
        term = term if in_view.any() else term.mapped(np.zeros_like, term.law)
        rows, columns = _nodes_near(nodes, facets, chosen)
        near = Nodes(nodes.frequencies, nodes.x[columns], nodes.y[rows])
        power = replace(
            mean_beam(beam, gains, facets, near, in_view, 0, steady, threads), samples=_total_weight(own) or 1.0
        )
        smooth[:, rows, columns] += power.samples * in_view.any() * power.smooth[...].astype(float)
        at_facets += power.samples * power.at_facets
        terms.append(term)
        pointings.append(
            Pointing(np.array(part.fields), beam.pointing, beam.description, in_view, term.factor(), power)
        )
    total = sum(pointing.power.samples for pointing in pointings)
    mean = (smooth / total).astype(np.float32)
    power = BeamPower(nodes.frequencies, nodes.x, nodes.y, mean, at_facets / total, total, first.lowest)
    return terms[0], power, pointings


def _nodes_near(nodes: Nodes, facets: Facets, chosen: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns that span the chosen facets."""
    boxes = [box.grown(facets.margin) for box, wanted in zip(facets.boxes, chosen) if wanted and not box.empty]
    x0, x1, y0, y1 = np.transpose([(box.x0, box.x1, box.y0, box.y1) for box in boxes] or [(0, 1, 0, 1)])

    def span(places: np.ndarray, low: int, high: int) -> slice:
        start, stop = np.searchsorted(places, [low, high]).tolist()
        return slice(max(start - _SPARE_NODES, 0), stop + _SPARE_NODES)

    return span(nodes.y, y0.min(), y1.max()), span(nodes.x, x0.min(), x1.max())


def _total_weight(blocks: Sequence[Block]) -> float:
    """From some of the rows. Blocks that hold only coordinates count their rows."""
    total = 0.0
    for block in blocks:
        rows = block.time.shape[0]
        some = np.ones((1, 1)) if block.weight is None else block.weight[...][:: rows // _ROWS_WEIGHED + 1]
        total += rows * float(some.sum(dtype=float)) / len(some)
    return total

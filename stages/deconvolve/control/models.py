"""Arithmetic on models."""

from dataclasses import replace

import numpy as np

from facetflow.stages.core.products.model import Model, Sources


def merged(sources: Sources) -> Sources:
    """With those of one place and shape added up, and without those that have no flux. They come sorted by y."""
    keys = np.column_stack([sources.y, sources.x, sources.shapes])
    order = np.lexsort(keys.T[::-1])
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=np.nan).any(1))
    if not len(starts):
        return sources
    summed = replace(sources.select(order[starts]), flux=np.add.reduceat(sources.flux[order], starts))
    return summed.select(summed.flux.any((1, 2)))


def part_way(start: Model, end: Model, step: float) -> Model:
    """The sum of the two, weighted 1 - `step` and `step`. The next fit merges what has merely moved."""
    if step == 1:
        return end
    parts = [replace(one.components, flux=share * one.components.flux) for one, share in ((start, 1 - step), (end, step))]
    return end.with_sources(merged(Sources.joined(parts)))

"""Arithmetic on models."""

from dataclasses import replace

import numpy as np

from facetflow.stages.core.products.model import Model, Sources

_SAME_SOURCE = 0.4  # beams by which its place and its size may have changed


def merged(sources: Sources) -> Sources:
    """With those of one place and shape added up, and without those that have no flux. They come sorted by y."""
    keys = np.column_stack([sources.y, sources.x, sources.shapes])
    order = np.lexsort(keys.T[::-1])
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=np.nan).any(1))
    if not len(starts):
        return sources
    summed = replace(sources.select(order[starts]), flux=np.add.reduceat(sources.flux[order], starts))
    return summed.select(np.count_nonzero(summed.flux, axis=(1, 2)) > 0)


def part_way(start: Model, end: Model, step: float, beam: float) -> Model:
    """The two, weighted 1 - `step` and `step`. A source that has merely moved stays one, part of the way along."""
    if step == 1:
        return end
    none = end.components.select(np.zeros(0, int))
    outliers = _part_way(start.outliers or none, end.outliers or none, step, beam)
    return replace(end.with_sources(_part_way(start.components, end.components, step, beam)), outliers=outliers or None)


def _part_way(start: Sources, end: Sources, step: float, beam: float) -> Sources:
    old, new = replace(start, flux=(1 - step) * start.flux), replace(end, flux=step * end.flux)
    was, now = _same_sources(old, new, beam)
    weights = np.abs(old.flux[was]).sum((1, 2)), np.abs(new.flux[now]).sum((1, 2))
    along = weights[1] / (weights[0] + weights[1])
    x, y, major, minor = (1 - along) * _geometry(old)[was].T + along * _geometry(new)[now].T
    angle = np.where(new.shapes[now, 0] > 0, new.shapes[now, 2], old.shapes[was, 2])
    moved = Sources(x, y, np.column_stack([major, minor, angle]), old.flux[was] + new.flux[now], new.extended[now])
    others = [one.select(np.delete(np.arange(len(one)), paired)) for one, paired in ((old, was), (new, now))]
    return merged(Sources.joined([moved, *others]))


def _geometry(sources: Sources) -> np.ndarray:
    return np.column_stack([sources.x, sources.y, sources.shapes[:, :2]])


def _same_sources(old: Sources, new: Sources, beam: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the pairs that are each other's nearest in place and size, and near enough."""
    from scipy.spatial import KDTree

    if not len(old) or not len(new):
        return np.zeros(0, int), np.zeros(0, int)
    before, after = _geometry(old), _geometry(new)
    distance, was = KDTree(before).query(after)
    is_mutual = KDTree(after).query(before[was])[1] == np.arange(len(new))
    now = np.flatnonzero(is_mutual & (distance < _SAME_SOURCE * np.hypot(beam, new.shapes[:, 0])))
    return was[now], now

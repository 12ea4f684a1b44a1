"""Chooses between taking every sample to every patch, and a tree of two levels.

A branch is a set of neighbouring patches that share their gains. The samples are taken to its centre once, and
reduced along time; its patches start from those fewer rows. The last Jones factor, a beam, may differ between them.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from facetflow.ext.gridder_baseline import LANES
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import AnyPatch, Branch, Extent, Group, grouped

_FEWEST_PATCHES = 2 * LANES + 1
_GROUPS_IN_A_BRANCH = (2, 4, 8, 16)  # the most, as tried
_WORTH_IT = 0.85  # of the cost without a tree


@dataclass(frozen=True)
class _Places:
    """Where the patches are, as arrays."""

    centres: np.ndarray  # (patch, 3); all 0 if the samples are not rotated
    extents: np.ndarray  # (patch, 4): the fields of Extent

    def around(self, members: np.ndarray) -> tuple[np.ndarray, Extent]:
        """The centre and the extent of a branch."""
        centres, halves, radii = self.centres[members], self.extents[members, :3], self.extents[members, 3]
        low, high = (centres - halves).min(axis=0), (centres + halves).max(axis=0)
        centre, (l, m, n) = (low + high) / 2, ((high - low) / 2).tolist()
        radius = float(np.max(np.hypot(*(centres - centre).T[:2]) + radii))
        return centre, Extent(l, m, n, min(radius, float(np.hypot(l, m))))

    def split(self, members: np.ndarray, groups: int) -> Iterator[np.ndarray]:
        """Compact sets of at most so many groups, of which all but one are full."""
        needed = -(-len(members) // LANES)
        if needed <= groups:
            yield members
            return
        parts, centres = -(-needed // groups), self.centres[members]
        ordered = members[np.argsort(centres[:, np.argmax(np.ptp(centres, axis=0))], kind="stable")]
        first = LANES * (needed * (parts // 2) // parts)
        yield from self.split(ordered[:first], groups)
        yield from self.split(ordered[first:], groups)

    def group_radii(self, members: np.ndarray) -> np.ndarray:
        """For each patch, the farthest offset in the group that it would be in."""
        ordered = np.sort(self.extents[members, 2:].sum(axis=1))[::-1]
        return np.repeat(ordered[::LANES], LANES)[: len(members)]


def plan_tree(patches: Sequence[AnyPatch], workload: Workload, rotated: bool = True) -> list[Group[AnyPatch]] | None:
    """The groups of the cheapest tree, trunk by trunk; or None if it is better to do without.

    PSFs are not `rotated`, so their patches need only share their gains.
    """
    if len(patches) < _FEWEST_PATCHES:
        return None
    extents = np.array([(p.extent.l, p.extent.m, p.extent.n, p.extent.radius) for p in patches])
    places = _Places(np.array([patch.centre for patch in patches]) * rotated, extents)
    least = _WORTH_IT * workload.flat_cost(places.group_radii(np.arange(len(patches))))
    best: tuple[int, list[np.ndarray]] | None = None
    for inner in range(1 + any(workload.jones)):
        sets = _sharing_gains(patches, workload, inner)
        if len(patches) < 2 * len(sets):
            continue
        tried = 0
        for groups in _GROUPS_IN_A_BRANCH if rotated else [len(patches)]:
            branches = [part for members in sets for part in places.split(members, groups)]
            if len(branches) == tried:
                continue
            tried, radii = len(branches), [places.around(members)[1].farthest for members in branches]
            cost = workload.tree_cost(inner, np.array(radii), [places.group_radii(members) for members in branches])
            if cost < least:
                least, best = cost, (inner, branches)
    return None if best is None else _groups(patches, places, workload, *best)


def planned_groups(patches: Sequence[AnyPatch], workload: Workload, rotated: bool = True) -> list[Group[AnyPatch]]:
    """In a tree, if that is cheaper."""
    return plan_tree(patches, workload, rotated) or grouped(patches)


def shard_of(groups: list[Group[AnyPatch]], shard: int, shards: int) -> list[Group[AnyPatch]]:
    """Groups come largest first, and so are dealt in turn; but a trunk is cut as seldom as may be."""
    if not groups or groups[0].trunk is None:
        return groups[shard::shards]
    sizes = np.array([len(group.members) * (group.extent.size + 1e-30) for group in groups])
    owners = (np.cumsum(sizes) - sizes / 2) / sizes.sum() * shards
    return [group for group, owner in zip(groups, owners.astype(int)) if owner == shard]


def count_branches(groups: Sequence[Group]) -> int:
    return len({(group.trunk, group.lane) for group in groups if group.trunk})


def _sharing_gains(patches: Sequence[AnyPatch], workload: Workload, inner: int) -> list[np.ndarray]:
    """The sets of patches that have the same Jones factors in all the data, but for the last `inner`."""
    facets = [patch.facet for patch in patches]
    outer = [factor for factors in workload.jones for factor in factors[: len(factors) - inner]]
    directions = np.array([np.zeros(len(facets)), *(factor.direction_index[facets] for factor in outer)])
    sets = defaultdict(list)
    for index, key in enumerate(directions.T):
        sets[key.tobytes()].append(index)
    return [np.array(members) for members in sets.values()]


def _groups(
    patches: Sequence[AnyPatch], places: _Places, workload: Workload, inner: int, sets: list[np.ndarray]
) -> list[Group[AnyPatch]]:
    members_of = {}
    for members in sets:
        centre, extent = places.around(members)
        share = float(workload.row_share(inner, np.array(extent.farthest)))
        own = [patches[index] for index in members]
        members_of[Branch(own[0].facet, centre, extent, inner, share)] = own
    return [
        replace(group, trunk=trunk, lane=lane)
        for trunk in grouped(list(members_of))
        for lane, branch in enumerate(trunk.members)
        for group in grouped(members_of[branch])
    ]

"""A tile is a part of a facet that gets one grid. Eight of them share one pass over the samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Generic, TypeVar

import numpy as np

from facetflow.ext.gridder_baseline import LANES
from facetflow.stages.core.maths.geometry import Box, ImageGrid, n_minus_one

_ALIKE = 1.03  # groups whose sizes differ by less share their nodes, which saves more than the few extra nodes cost
_GAUSSIAN_RADIUS = 1.8  # FWHMs from its centre. 1e-5 of the flux lies beyond, and is still predicted roughly.
_LOWEST_N = 0.05  # keeps the shear finite at the horizon


@dataclass(frozen=True)
class Extent:
    """Bounds on the offset (dl, dm, dn) from a tile's centre to anything in it; `radius` bounds hypot(dl, dm)."""

    l: float
    m: float
    n: float
    radius: float

    @classmethod
    def of(cls, offsets: np.ndarray) -> "Extent":
        l, m, n = np.abs(offsets).max(axis=0).tolist()
        return cls(l, m, n, float(np.hypot(offsets[:, 0], offsets[:, 1]).max()))

    @property
    def size(self) -> float:
        return (self.l + self.m + self.radius) / 3 + self.n

    @property
    def farthest(self) -> float:
        """A bound on the length of an offset."""
        return self.radius + self.n

    def grown(self, margin: float) -> "Extent":
        return Extent(self.l + margin, self.m + margin, self.n + margin, self.radius + margin)

    def __or__(self, other: "Extent") -> "Extent":
        return Extent(max(self.l, other.l), max(self.m, other.m), max(self.n, other.n), max(self.radius, other.radius))

    @cached_property
    def probes(self) -> np.ndarray:
        """(8, 3) offsets round the edge. Their opposites need no trial, as they give the conjugate error."""
        shrink = min(1.0, self.radius / max(np.hypot(self.l, self.m), 1e-30))
        l, m = shrink * self.l, shrink * self.m
        return np.array([(*lm, n) for lm in ((self.l, 0), (0, self.m), (l, m), (l, -m)) for n in (self.n, -self.n)])


@dataclass(frozen=True, eq=False)
class Patch:
    """A piece of sky with one facet's Jones terms, and the point to which samples are rotated for it."""

    facet: int
    centre: np.ndarray  # (l, m, n - 1)
    extent: Extent


@dataclass(frozen=True, eq=False)
class Tile(Patch):
    """A patch of pixels. Its centre is on a pixel, so that samples may wrap round its periodic grid."""

    box: Box
    cell: float
    depth: float  # the largest |d| in it, d being what the shear leaves of n - 1; 0 leaves out the w term

    @classmethod
    def around(cls, facet: int, grid: ImageGrid, x: np.ndarray, y: np.ndarray) -> "Tile":
        """The tile of the pixels within the convex hull of these. Its depth is infinite if it cannot be gridded."""
        box = Box(int(x.min()), int(x.max()) + 1, int(y.min()), int(y.max()) + 1)
        l0, m0 = grid.lm((box.x0 + box.x1) // 2, (box.y0 + box.y1) // 2)
        centre = np.array([l0, m0, n_minus_one(l0, m0)])
        l, m = grid.lm(x, y)
        offsets = np.column_stack([l, m, n_minus_one(l, m)]) - centre
        depth = np.square(offsets).sum(axis=1).max() / (2 * (1 + centre[2])) if centre[2] > -1 else np.inf
        # n is concave, so inside the hull dn can rise above its values at the corners, but not above the tangent plane
        rise = min(-centre[2], (offsets[:, :2] @ -centre[:2]).max() / max(1 + centre[2], 1e-30))
        return cls(facet, centre, Extent.of(np.vstack([offsets, [0, 0, rise]])), box, grid.cell, float(depth))

    @classmethod
    def of_box(cls, facet: int, grid: ImageGrid, box: Box) -> "Tile":
        return cls.around(facet, grid, np.array([box.x0, box.x1 - 1] * 2), np.repeat([box.y0, box.y1 - 1], 2))

    @property
    def pixels(self) -> int:
        return self.box.shape[0] * self.box.shape[1]

    @property
    def shear(self) -> tuple[float, float]:
        """l / n and m / n at the centre. The plane that touches the sky there has dn = -shear . (dl, dm)."""
        l, m = (self.centre[:2] / (1 + self.centre[2])).tolist()
        return l, m


@dataclass(frozen=True, eq=False)
class Slab(Patch):
    """A patch of components at any position. All lie between two planes, the upper of which holds its centre."""

    shear: tuple[float, float]  # the planes have dn = -shear . (dl, dm)
    depth: float  # their distance along n

    @classmethod
    def around(cls, facet: int, lmn: np.ndarray, shapes: np.ndarray | None) -> "Slab":
        """`lmn` is (component, 3), and `shapes` (component, 2, 3) are the axes of Gaussians, each a FWHM long."""

        def radii(direction: np.ndarray) -> np.ndarray | float:
            return 0.0 if shapes is None else _GAUSSIAN_RADIUS * np.hypot(*(shapes @ direction).swapaxes(0, 1))

        margins = np.broadcast_to(radii(np.eye(3)), lmn.shape)
        l, m, _ = (((lmn - margins).min(axis=0) + (lmn + margins).max(axis=0)) / 2).tolist()
        normal = np.array([l, m, 1]) / [*[max(1 + n_minus_one(l, m), _LOWEST_N)] * 2, 1]
        heights, thickness = (lmn - [l, m, 0]) @ normal, radii(normal)
        top, bottom = float(np.max(heights + thickness)), float(np.min(heights - thickness))
        offsets = np.abs(lmn - [l, m, top])
        half_l, half_m, half_n = (offsets + margins).max(axis=0).tolist()
        radius = float(np.max(np.hypot(*offsets.T[:2]) + np.hypot(*margins.T[:2])))
        extent = Extent(half_l, half_m, half_n, min(radius, math.hypot(half_l, half_m)))
        return cls(facet, np.array([l, m, top]), extent, (float(normal[0]), float(normal[1])), top - bottom)

    def depth_of(self, offsets: np.ndarray) -> np.ndarray:
        """d, what the shear leaves of dn, for offsets (..., 3). It is from -depth to 0 within the slab."""
        return offsets @ [*self.shear, 1]


@dataclass(frozen=True, eq=False)
class Branch(Patch):
    """Covers neighbouring patches that share their gains. Its facet is that of any of them."""

    inner: int  # so many of the last Jones factors are left to the patches
    row_share: float  # about this share of the rows is left after interpolation along time


AnyPatch = TypeVar("AnyPatch", bound=Patch)


@dataclass(frozen=True, eq=False)
class Group(Generic[AnyPatch]):
    members: Sequence[AnyPatch]
    extent: Extent  # covers every member's
    trunk: "Group[Branch] | None" = None  # in a tree, the branches that are made together with the members' own
    lane: int = 0  # the place of that branch in the trunk

    @classmethod
    def of(cls, members: Sequence[AnyPatch]) -> "Group[AnyPatch]":
        return cls(members, reduce(Extent.__or__, (member.extent for member in members)))

    @cached_property
    def centres(self) -> np.ndarray:
        """(3, lane)"""
        centres = np.zeros((3, LANES))
        centres[:, : len(self.members)] = np.transpose([member.centre for member in self.members])
        return centres

    @cached_property
    def offsets(self) -> np.ndarray:
        """(3, lane): the centres, seen from that of their branch."""
        offsets = self.centres.copy()
        if self.trunk:
            offsets[:, : len(self.members)] -= self.trunk.members[self.lane].centre[:, None]
        return offsets

    @property
    def facets(self) -> list[int]:
        return [member.facet for member in self.members]


def grouped(patches: Sequence[AnyPatch]) -> list[Group[AnyPatch]]:
    """Largest first, and like with like, as a group is averaged no further than its widest member allows."""
    ordered = sorted(patches, key=lambda patch: -round(patch.extent.size, 9))
    groups = [Group.of(ordered[first : first + LANES]) for first in range(0, len(ordered), LANES)]
    alike: list[list[Group[AnyPatch]]] = []  # these take one extent, and so share their nodes
    for group in groups:
        if alike and (alike[-1][0].extent | group.extent).size <= _ALIKE * group.extent.size:
            alike[-1].append(group)
        else:
            alike.append([group])
    extents = [reduce(Extent.__or__, (group.extent for group in run)) for run in alike]
    return [Group(group.members, extent) for run, extent in zip(alike, extents) for group in run]

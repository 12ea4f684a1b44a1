"""Groups components and seeds into islands, and cuts a large island into overlapping windows.

Each has a disc round it, which is its part of the automatic mask. Discs that touch form an island (Tasse et al. 2018,
Sect. 4.2). They are painted on cells about a beam wide.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.deconvolve.needs import LARGEST_CORE
from facetflow.stages.deconvolve.psf_set import PsfSet

_SMALLEST_CORE = 96  # pixels
_MOST_MEMBERS = 400  # components in a window; its fit costs their cube
_COUPLED = 0.3  # of the PSF's peak
_MOST_COUPLED = 300  # discs, the brightest; data with such sidelobes cannot show many more
_DRAWN_POINT = 4  # pixels from its centre to its edge
_DRAWN_WIDTHS = 1.5  # the same for a Gaussian, in FWHMs, with room to grow


@dataclass(frozen=True)
class Discs:
    x: np.ndarray
    y: np.ndarray
    widths: np.ndarray  # FWHM of what is in the middle, pixels

    def radii(self, beam: float) -> np.ndarray:
        in_beams, in_widths = loops.MASK_REACH
        return in_beams * beam + in_widths * self.widths


@dataclass(frozen=True)
class IslandMap:
    cell: int  # pixels
    cells: np.ndarray  # (y, x) int32: 1 more than the number of a disc on the cell, or 0
    islands: np.ndarray  # (disc,) the island of each

    @classmethod
    def of(cls, discs: Discs, grid: ImageGrid, beam: float, radii: np.ndarray | None = None) -> "IslandMap":
        cell = max(2, int(beam))
        cells = np.zeros((-(-grid.height // cell), -(-grid.width // cell)), np.int32)
        x, y = (discs.x + 0.5) / cell - 0.5, (discs.y + 0.5) / cell - 0.5
        radii = discs.radii(beam) if radii is None else radii
        return cls(cell, cells, loops.label_discs(cells, x, y, np.maximum(radii / cell, 0.75)))

    def with_coupled_merged(self, discs: Discs, brightness: np.ndarray, psfs: PsfSet) -> "IslandMap":
        """Sources on each other's high sidelobes can be told apart only in one fit."""
        farthest = np.count_nonzero(psfs.envelope > _COUPLED) - 1
        if farthest < 2 * discs.radii(psfs.beam).min():
            return self
        chosen = np.argsort(-np.abs(brightness), kind="stable")[:_MOST_COUPLED]
        dx, dy = (np.rint(values[chosen, None] - values[chosen]).astype(int) for values in (discs.x, discs.y))
        near, middle = np.maximum(np.abs(dx), np.abs(dy)) <= farthest, len(psfs.central) // 2
        coupled = near & (np.abs(psfs.central[middle + dy * near, middle + dx * near]) > _COUPLED)
        islands = self.islands.copy()
        for pair in chosen[np.argwhere(np.triu(coupled, 1))]:
            if islands[pair[0]] != islands[pair[1]]:
                islands[islands == islands[pair].max()] = islands[pair].min()
        return replace(self, islands=islands)

    def covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For whole pixels."""
        return self.cells[y // self.cell, x // self.cell] > 0

    def mask(self, grid: ImageGrid) -> Mask:
        edges = np.diff(self.cells > 0, axis=1, prepend=False, append=False)
        rows, ends = np.divmod(np.flatnonzero(edges), edges.shape[1])
        coarse = np.stack([rows[::2], ends[::2], ends[1::2]], 1) * self.cell
        runs = (coarse + np.outer(np.arange(self.cell), [1, 0, 0])[:, None]).reshape(-1, 3)
        runs = runs[runs[:, 0] < grid.height].clip(max=[grid.height, grid.width, grid.width])
        return Mask(grid, runs[np.argsort(runs[:, 0], kind="stable")].astype(np.int32))


@dataclass(frozen=True)
class Window:
    island: int
    core: Box  # the centres of its components lie here
    box: Box  # and their drawings here; both lie on whole cells
    members: np.ndarray  # its discs
    is_whole: bool  # whether it holds all of its island


def find_windows(discs: Discs, is_component: np.ndarray, islands: IslandMap, psfs: PsfSet) -> list[Window]:
    radii, cell = discs.radii(psfs.beam), islands.cell
    cores = _boxes(discs, radii, cell)
    boxes = _boxes(discs, np.maximum(radii, _DRAWN_WIDTHS * discs.widths) + _DRAWN_POINT, cell)
    longest = int(np.clip(psfs.half_width, _SMALLEST_CORE, LARGEST_CORE))  # only within a PSF's width is it exact

    def split(island: int, core: Box, members: np.ndarray) -> list[Window]:
        """Halves overlap by a fifth of the whole, so that no seam is left."""
        x, y = discs.x[members] + 0.5, discs.y[members] + 0.5
        members = members[(core.x0 <= x) & (x < core.x1) & (core.y0 <= y) & (y < core.y1)]
        side = max(core.shape)
        if not len(members):
            return []
        if side <= 4 * cell or (side <= longest and np.count_nonzero(is_component[members]) <= _MOST_MEMBERS):
            box = _union(np.vstack([boxes[members], _union_row(core.grown(cell * math.ceil(_DRAWN_POINT / cell)))]))
            return [Window(island, core, box, members, False)]
        part = cell * math.ceil(0.6 * side / cell)
        if side == core.shape[1]:
            halves = Box(core.x0, core.x0 + part, core.y0, core.y1), Box(core.x1 - part, core.x1, core.y0, core.y1)
        else:
            halves = Box(core.x0, core.x1, core.y0, core.y0 + part), Box(core.x0, core.x1, core.y1 - part, core.y1)
        return [window for half in halves for window in split(island, half, members)]

    order = np.argsort(islands.islands, kind="stable")
    starts = np.flatnonzero(np.diff(islands.islands[order], prepend=-1))
    ends, counts = [*starts[1:].tolist(), len(order)], np.add.reduceat(is_component[order].astype(int), starts).tolist()
    windows = []
    for start, end, count, core, box in zip(
        starts.tolist(), ends, counts, _unions(cores[order], starts), _unions(boxes[order], starts)
    ):
        members = order[start:end]
        if count <= _MOST_MEMBERS and max(core.shape) <= longest:
            windows.append(Window(int(members[0]), core, box, members, True))
        else:
            windows += split(int(members[0]), core, members)
    return windows


def _boxes(discs: Discs, radii: np.ndarray, cell: int) -> np.ndarray:
    """(disc, 4): x0, x1, y0, y1."""
    edges = np.stack([discs.x - radii, discs.x + radii, discs.y - radii, discs.y + radii], 1)
    return cell * (np.floor((edges + 0.5) / cell).astype(np.int64) + np.array([0, 1, 0, 1]))


def _unions(boxes: np.ndarray, starts: np.ndarray) -> list[Box]:
    signs = np.array([1, -1, 1, -1])
    return [Box(*row) for row in (signs * np.minimum.reduceat(signs * boxes, starts)).tolist()]


def _union(boxes: np.ndarray) -> Box:
    return _unions(boxes, np.zeros(1, int))[0]


def _union_row(box: Box) -> list[int]:
    return [box.x0, box.x1, box.y0, box.y1]

"""Cuts facets into the tiles that are cheapest to grid."""

from dataclasses import dataclass

import numpy as np

from facetflow.ext.gridder_baseline import LANES
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Tile
from facetflow.stages.core.maths.geometry import Box, ImageGrid
from facetflow.stages.core.products.facets import Facets

LARGEST_SIDE = 1400  # bounds the memory of a thread
_SIDES = np.round(np.geomspace(LARGEST_SIDE, 24, 19)).astype(int).tolist()
_PRICE_OF_PARALLELISM = 1.05  # more and smaller tiles are preferred while they cost no more than this times the least
_OCCUPIED_CUTS = 0.7  # the least share of the boxes cut from facets that hold pixels
_CLEARLY_DEARER = 1.2  # times the least cost; smaller tiles are then not tried


@dataclass(frozen=True)
class Outline:
    """The first and last pixel of each row of a region."""

    y: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, box: Box) -> "Outline":
        y = np.arange(box.y0, box.y1)
        return cls(y, np.full(len(y), box.x0), np.full(len(y), box.x1 - 1))

    @property
    def box(self) -> Box:
        return Box(int(self.first.min()), int(self.last.max()) + 1, int(self.y[0]), int(self.y[-1]) + 1)

    def inside(self, box: Box) -> "Outline":
        first, last = np.maximum(self.first, box.x0), np.minimum(self.last, box.x1 - 1)
        kept = (self.y >= box.y0) & (self.y < box.y1) & (first <= last)
        return Outline(self.y[kept], first[kept], last[kept])

    def tile(self, facet: int, grid: ImageGrid) -> Tile:
        return Tile.around(facet, grid, np.concatenate([self.first, self.last]), np.concatenate([self.y, self.y]))

    def cut(self, side: int) -> list["Outline"]:
        """Equal boxes no wider than `side`; those that hold nothing are left out."""
        box = self.box
        rows, columns = (-(-length // side) for length in box.shape)
        xs, ys = np.linspace(box.x0, box.x1, columns + 1).astype(int), np.linspace(box.y0, box.y1, rows + 1).astype(int)
        parts = [self.inside(Box(*xs[i : i + 2], *ys[j : j + 2])) for j in range(rows) for i in range(columns)]
        return [part for part in parts if len(part.y)]


def facet_outlines(facets: Facets, margin: int = 0, beyond_image: bool = False) -> dict[int, Outline]:
    """By facet, for those that own pixels, grown by `margin` pixels but never beyond the horizon.

    They end at the edge of the image, unless `beyond_image` is set and the horizon is clear of that edge.
    """
    grid = facets.grid
    beyond_image = beyond_image and facets.clear_of_horizon(margin)
    bounds = grid.box.grown(margin) if beyond_image else grid.box
    sky_first, sky_last = _row_limits(facets.runs, 0, grid.height, grid.width)
    outlines = {}
    for own in filter(len, facets.runs_by_facet):
        y = np.arange(max(bounds.y0, own[0, 0] - margin), min(bounds.y1, own[-1, 0] + margin + 1))
        first, last = _row_limits(own, y[0] - margin, len(y) + 2 * margin, grid.width + margin)
        first, last = _running(np.minimum, first, margin) - margin, _running(np.maximum, last, margin) + margin
        if not beyond_image:
            first, last = np.maximum(first, sky_first[y]), np.minimum(last, sky_last[y])
        outlines[int(own[0, 3])] = Outline(y, first, last).inside(bounds)
    return outlines


def _row_limits(runs: np.ndarray, first_row: int, rows: int, beyond: int) -> tuple[np.ndarray, np.ndarray]:
    first, last = np.full(rows, beyond), np.full(rows, -beyond)
    y, x0, x1, _ = runs.T.astype(np.int64, "C")
    np.minimum.at(first, y - first_row, x0)
    np.maximum.at(last, y - first_row, x1 - 1)
    return first, last


def _running(extreme: np.ufunc, values: np.ndarray, reach: int) -> np.ndarray:
    """Over each 2 `reach` + 1 neighbours. The window doubles at each step, so there are few steps."""
    covered = 1
    while step := min(covered, 2 * reach + 1 - covered):
        values, covered = extreme(values[:-step], values[step:]), covered + step
    return values


def plan_tiles(outlines: dict[int, Outline], grid: ImageGrid, workload: Workload, bands: int = 1) -> list[Tile]:
    """Tiles that cover every outline once. Tries ever smaller ones until the cost has clearly turned up."""
    whole = {facet: outline.tile(facet, grid) for facet, outline in outlines.items()}
    best: list[Tile] = []
    least, tried = np.inf, 0
    for side in _SIDES:
        cuts = sum(-(-tile.box.shape[0] // side) * -(-tile.box.shape[1] // side) for tile in whole.values())
        if cuts == tried:
            continue
        tried = cuts
        if _OCCUPIED_CUTS * cuts * workload.rotation_cost > least:
            break
        tiles = [
            tile
            for facet, outline in outlines.items()
            for tile in (
                [whole[facet]]
                if max(whole[facet].box.shape) <= side
                else [part.tile(facet, grid) for part in outline.cut(side)]
            )
        ]
        costs = np.array([workload.grid_cost(tile, bands) for tile in tiles])
        if np.isinf(costs).mean() > 0.5 and max(max(tile.box.shape) for tile in tiles) > _SIDES[-3]:
            continue
        if np.isinf(costs).any():
            tiles = [part for tile in tiles for part in _feasible(tile, outlines[tile.facet], grid, workload)]
            costs = np.array([workload.grid_cost(tile, bands) for tile in tiles])
        cost = costs.sum() + -(-len(tiles) // LANES) * LANES * workload.rotation_cost
        least = min(least, cost)
        if cost <= _PRICE_OF_PARALLELISM * least:
            best = tiles
        elif cost > _CLEARLY_DEARER * least:
            break
    return best


def _feasible(tile: Tile, outline: Outline, grid: ImageGrid, workload: Workload) -> list[Tile]:
    """The tile, halved until the kernel can take its w term. A single pixel has none."""
    if np.isfinite(workload.grid_cost(tile, 1)):
        return [tile]
    parts = outline.inside(tile.box).cut(-(-max(tile.box.shape) // 2))
    return [small for part in parts for small in _feasible(part.tile(tile.facet, grid), part, grid, workload)]

"""Gridding and degridding of arrays in memory. On the same chunk and facets, each is the other's adjoint."""

from dataclasses import replace

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager, as_it_is
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.sources import Sky, SourcePatch, Sources
from facetflow.stages.core.gridding.plan.spectral_basis import GridSpectra, SpectralBasis
from facetflow.stages.core.gridding.plan.tiles import Group, Tile
from facetflow.stages.core.gridding.plan.tiling import facet_outlines, plan_tiles
from facetflow.stages.core.gridding.plan.tree import planned_groups
from facetflow.stages.core.gridding.prediction import PIECE_SAMPLES, Predictor
from facetflow.stages.core.maths.geometry import n_minus_one
from facetflow.stages.core.products.facets import Facets


def _plan(chunk: Chunk, facets: Facets, engine: Engine) -> tuple[list[Chunk], Workload, list[Group[Tile]]]:
    pieces = [chunk.rows(rows) for rows in chunk.row_ranges(PIECE_SAMPLES)]
    parts = [piece.channels(chosen) for piece in pieces for chosen in piece.channel_ranges() if piece.samples]
    workload = Workload.measure(parts, engine.accuracy, facets.grid)
    return (
        parts,
        workload,
        planned_groups(plan_tiles(facet_outlines(facets, facets.margin), facets.grid, workload), workload),
    )


def grid_chunk(chunk: Chunk, facets: Facets, stokes: str, engine: Engine) -> np.ndarray:
    """(stokes, y, x): the real part of sum w M^H V exp(-2 pi i (u l + v m + w (n - 1)) nu / c)."""
    parts, workload, groups = _plan(chunk, facets, engine)
    image = np.zeros((len(stokes), *facets.grid.shape), np.float32)
    for tile, letter, pixels in Imager(engine, workload, stokes).images(lambda: parts, groups, as_it_is):
        image[stokes.index(letter)][tile.box.slices] += pixels * facets.share(tile.facet, tile.box)
    return image


def degrid_image(chunk: Chunk, facets: Facets, stokes: str, image: np.ndarray, engine: Engine) -> dict[str, np.ndarray]:
    """By Stokes letter, (row, chan): the visibilities of `image`, (stokes, y, x) in Jy/pixel with a flat spectrum."""

    def patch(tile: Tile) -> SourcePatch:
        shared = image[(..., *tile.box.slices)] * facets.share(tile.facet, tile.box)
        y, x = np.nonzero(shared.any(axis=0))
        pixels = np.column_stack([x + tile.box.x0, y + tile.box.y0])
        l, m = facets.grid.lm(*pixels.T)
        lmn = np.column_stack([l, m, n_minus_one(l, m)])
        sources = Sources(tile.facet, lmn, shared[:, y, x].T[..., None], pixels=pixels)
        return SourcePatch.gridded(sources, tile, [GridSpectra(np.ones((1, 1)), np.ones(1))] * len(stokes))

    _, workload, groups = _plan(chunk, facets, engine)
    patches = [
        Group([patch(tile) for tile in group.members], group.extent, group.trunk, group.lane) for group in groups
    ]
    predictor = Predictor(engine, workload, Sky(stokes, patches, SpectralBasis.flat()))
    pieces = [(None, replace(chunk, values={}).rows(rows)) for rows in chunk.row_ranges(PIECE_SAMPLES)]
    parts = [values for _, values in predictor.add_to(pieces)]
    return {letter: np.concatenate([part[letter] for part in parts]) for letter in parts[0]}

"""The PSFs that deconvolution uses, and the one that goes into psf.fits (Tasse et al. 2018, Sect. 3.6).

    PSF(dl, dm) = sum of w |M|^2 cos(2 pi (u dl + v dm + w dn)) / sum of w |M|^2

over the samples of a band, with the imaging weight w and the facet's Mueller matrix M. In a cut-out, dn is that of the
plane that touches the sky at its centre, and smearing weakens each term as it would a source there.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import starmap, takewhile

import numpy as np

from facetflow.stages.build_psf.cutouts import central_cutout, outlier_cutouts, psf_cutouts
from facetflow.stages.build_psf.signatures import facet_signatures
from facetflow.stages.core.gridding.data.dataset import WeightedDataset
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import PSF, Imager
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Group, Tile, grouped
from facetflow.stages.core.gridding.self_check import check_gridding, sample_baselines
from facetflow.stages.core.products.images import Psf, Psfs

# A PSF stands for a whole region, which errs by more than this, and the major cycles correct both.
_LOOSER = 10


def make_psfs(data: WeightedDataset, engine: Engine, size: int | None, shard: int, shards: int) -> Psfs:
    """The gridding happens while the product is written."""
    facets, grid = data.data.facets, data.data.facets.grid
    workload = Workload.measure(data.chunks(), engine.accuracy, grid)
    cutouts = psf_cutouts(facets, len(data.bands), engine.smearing is not None, size)
    groups = grouped(cutouts)[shard::shards]
    loose, exact = replace(engine, accuracy=min(_LOOSER * engine.accuracy, 1e-2)), replace(engine, smearing=None)
    signatures = facet_signatures(data) if shard == 0 else None
    trials = sample_baselines(data.chunks())
    check_gridding(Imager(loose, workload, [PSF], data.weight_scale), trials, groups, None, grid, 1, "the PSF cut-outs")
    beyond = dict.fromkeys(grouped(outlier_cutouts(facets)), loose) if shard == 0 else {}
    silent = replace(loose, progress=lambda _: None)
    outliers = sorted(starmap(_psf, _imaged(data, workload, beyond, silent)), key=lambda psf: psf.facet)
    if shard > 0 or data.data.sparsify > 1:
        psfs = starmap(_psf, _imaged(data, workload, dict.fromkeys(groups, loose), loose))
        return Psfs(grid, shard, shards, data.data.sparsify, psfs, None, signatures, outliers)

    inward = [tile.facet for tile in sorted(cutouts, key=lambda tile: float(np.linalg.norm(tile.centre)))]
    owner, *others = dict.fromkeys([int(facets.at(np.array(grid.width // 2), np.array(grid.height // 2))), *inward])
    central = central_cutout(facets, owner, workload)
    imager = Imager(exact, workload, [PSF], data.weight_scale)
    check_gridding(imager, trials, [Group.of([central])], None, grid, 1, "the central PSF")
    central_pixels = np.zeros((len(data.bands), *central.box.shape), np.float32)

    def all_psfs() -> Iterator[Psf]:
        for tile, pixels in _imaged(data, workload, {Group.of([central]): exact} | dict.fromkeys(groups, loose), loose):
            if tile is central:
                central_pixels[...] = pixels
            else:
                yield _psf(tile, pixels)
        for facet in takewhile(lambda _: not central_pixels.any(), others):  # the nearest that has data
            alone = {Group.of([replace(central, facet=facet)]): exact}
            ((_, central_pixels[...]),) = _imaged(data, workload, alone, exact)

    return Psfs(grid, shard, shards, 1, all_psfs(), central_pixels, signatures, outliers)


def _imaged(
    data: WeightedDataset, workload: Workload, groups: dict[Group[Tile], Engine], engine: Engine
) -> Iterator[tuple[Tile, np.ndarray]]:
    """(band, y, x) over sum(w |M|^2), which without smearing is the central pixel."""
    bands = len(data.bands)
    pixels = {tile: np.zeros((bands, *tile.box.shape), np.float32) for group in groups for tile in group.members}
    smeared = {tile for group, own in groups.items() if own.smearing for tile in group.members}
    power: dict[Tile, float] = defaultdict(float)

    def add_power(tile: Tile, _frequencies: np.ndarray, _weights: np.ndarray, sums: np.ndarray) -> None:
        power[tile] += sums.sum()

    imager = Imager(engine, workload, [PSF], data.weight_scale, add_power, smeared, own_engines=groups)
    for band in range(bands):
        for tile, _, image in imager.images(partial(data.chunks, band, len(groups)), list(groups), band, bands):
            peak = power.pop(tile, 0) if tile in smeared else image[image.shape[0] // 2, image.shape[1] // 2]
            if peak > 0:
                np.divide(image, np.float32(peak), out=pixels[tile][band])
            if band == bands - 1:
                yield tile, pixels.pop(tile)


def _psf(tile: Tile, pixels: np.ndarray) -> Psf:
    return Psf(tile.facet, float((tile.box.x0 + tile.box.x1) // 2), float((tile.box.y0 + tile.box.y1) // 2), pixels)

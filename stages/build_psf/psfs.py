"""The PSFs that deconvolution uses, and the one that goes into psf.fits (Tasse et al. 2018, Sect. 3.6).

    PSF(dl, dm) = sum of w |M|^2 cos(2 pi (u dl + v dm + w dn)) / sum of w |M|^2

over the samples of a band, with the imaging weight w and the facet's Mueller matrix M. In a cut-out, dn is that of the
plane that touches the sky at its centre, and smearing weakens each term as it would a source there.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from facetflow.stages.build_psf.cutouts import central_cutout, outlier_cutouts, psf_cutouts
from facetflow.stages.build_psf.signatures import facet_signatures
from facetflow.stages.core.gridding.data.dataset import WeightedDataset
from facetflow.stages.core.gridding.data.reading import Reader
from facetflow.stages.core.gridding.engine import Engine
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.gridding.kernels.routes import PSF
from facetflow.stages.core.gridding.plan.costs import Workload
from facetflow.stages.core.gridding.plan.tiles import Group, Tile, grouped
from facetflow.stages.core.gridding.plan.tree import planned_groups, shard_of
from facetflow.stages.core.gridding.self_check import check_gridding, sample_baselines
from facetflow.stages.core.gridding.whole_pass import image_bands
from facetflow.stages.core.products.images import Psf, Psfs

# A PSF stands for a whole region, which errs by more than this, and the major cycles correct both.
_LOOSER = 10


def make_psfs(data: WeightedDataset, engine: Engine, size: int | None, shard: int, shards: int, scratch: Path) -> Psfs:
    """The gridding happens while the product is written."""
    facets, grid, reader = data.data.facets, data.data.facets.grid, Reader(data, engine, values=False)
    workload = Workload.measure(reader.coordinates(), engine.accuracy, grid, engine.threads)
    imaged = partial(_imaged, data, reader, workload, scratch)
    cutouts = psf_cutouts(facets, len(data.bands), engine.smearing is not None, size)
    groups = shard_of(planned_groups(cutouts, workload, rotated=False), shard, shards)
    loose, exact = replace(engine, accuracy=min(_LOOSER * engine.accuracy, 1e-2)), replace(engine, smearing=None)
    signatures = facet_signatures(data) if shard == 0 else None
    trials = sample_baselines(reader.trial_chunks())
    check_gridding(Imager(loose, workload, [PSF], data.weight_scale), trials, groups, None, grid, 1, "the PSF cut-outs")
    beyond = outlier_cutouts(facets) if shard == 0 else []
    engines = dict.fromkeys([*groups, *grouped(beyond)], loose)
    central, central_pixels, others = None, None, list[int]()
    if shard == 0 and data.data.sparsify == 1:
        inward = [tile.facet for tile in sorted(cutouts, key=lambda tile: float(np.linalg.norm(tile.centre)))]
        owner, *others = dict.fromkeys([int(facets.at(np.array(grid.width // 2), np.array(grid.height // 2))), *inward])
        central = central_cutout(facets, owner, workload)
        imager = Imager(exact, workload, [PSF], data.weight_scale)
        check_gridding(imager, trials, [Group.of([central])], None, grid, 1, "the central PSF")
        central_pixels = np.zeros((len(data.bands), *central.box.shape), np.float32)
        engines = {Group.of([central]): exact} | engines
    outliers: list[Psf] = []

    def all_psfs() -> Iterator[Psf]:
        for tile, pixels in imaged(engines, loose):
            if tile is central and central_pixels is not None:
                central_pixels[...] = pixels
            elif tile in beyond:
                outliers.append(_psf(tile, pixels))
            else:
                yield _psf(tile, pixels)
        outliers.sort(key=lambda psf: psf.facet)
        if central is not None and central_pixels is not None:
            for facet in takewhile(lambda _: not central_pixels.any(), others):  # the nearest that has data
                ((_, central_pixels[...]),) = imaged({Group.of([replace(central, facet=facet)]): exact}, exact)

    return Psfs(grid, shard, shards, data.data.sparsify, all_psfs(), central_pixels, signatures, outliers)


def _imaged(
    data: WeightedDataset,
    reader: Reader,
    workload: Workload,
    scratch: Path,
    groups: dict[Group[Tile], Engine],
    engine: Engine,
) -> Iterator[tuple[Tile, np.ndarray]]:
    """(band, y, x) over sum(w |M|^2), which without smearing is the central pixel."""
    bands, with_data = data.bands, len(reader.bands(reader.keys))
    pixels = {tile: np.zeros((len(bands), *tile.box.shape), np.float32) for group in groups for tile in group.members}
    smeared = {tile for group, own in groups.items() if own.smearing for tile in group.members}
    power: dict[tuple[Tile, int], float] = defaultdict(float)
    finished: Counter[Tile] = Counter()

    def add_power(tile: Tile, frequencies: np.ndarray, _weights: np.ndarray, sums: np.ndarray) -> None:
        power[tile, int(bands.band[np.searchsorted(bands.frequencies, frequencies[0])])] += sums.sum()

    def normalise(band: int, tile: Tile, _product: str, image: np.ndarray) -> Tile:
        peak = power[tile, band] if tile in smeared else image[image.shape[0] // 2, image.shape[1] // 2]
        if peak > 0:
            np.divide(image, np.float32(peak), out=pixels[tile][band])
        return tile

    imager = Imager(engine, workload, [PSF], data.weight_scale, add_power, smeared, own_engines=groups)
    for tile in image_bands(imager, reader, list(groups), scratch, normalise):
        finished[tile] += 1
        if finished[tile] == with_data:
            yield tile, pixels.pop(tile)


def _psf(tile: Tile, pixels: np.ndarray) -> Psf:
    return Psf(tile.facet, float((tile.box.x0 + tile.box.x1) // 2), float((tile.box.y0 + tile.box.y1) // 2), pixels)

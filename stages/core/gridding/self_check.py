"""Measures the gridder's error on a sample of the run's own data and tiles, and stops a run that breaks the promise."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.direct import direct_image, direct_visibilities, typical_pixel
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.gridding.plan.sources import Sky, SourcePatch
from facetflow.stages.core.gridding.plan.tiles import AnyPatch, Group, Tile
from facetflow.stages.core.gridding.plan.tiling import Outline
from facetflow.stages.core.gridding.prediction import Predictor
from facetflow.stages.core.maths.geometry import ImageGrid, n_minus_one
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.threads import ordered_map

ALLOWED = 3  # times the accuracy
_SAMPLES_PER_BASELINE = 4096
# An image can cancel to nothing, as Stokes V of an unpolarised sky does, and then only rounding is left to compare.
_FLOOR = 0.01
_RESOLVED_FLOOR = 0.1  # likewise for sources that are resolved or smeared away, of what points would give
_PIXELS, _COMPONENTS = 24, 12


def sample_baselines(chunks: Iterable[Chunk]) -> list[Chunk]:
    """From the chunk with the longest baseline and one other: the shortest, the longest and one more."""
    rng = np.random.default_rng(2018)
    longest = drawn = None
    for position, chunk in enumerate(chunks):
        if longest is None or chunk.longest_baseline > longest.longest_baseline:
            longest = chunk
        if rng.random() * (position + 1) < 1:
            drawn = chunk
    samples = []
    for chunk in filter(None, (longest, drawn)):
        rows = np.flatnonzero(chunk.usable)
        baselines, lengths = chunk.baseline_numbers(), np.linalg.norm(chunk.uvw[rows], axis=1)
        chosen = np.unique(baselines[rows[[lengths.argmin(), lengths.argmax(), rng.integers(len(rows))]]])
        most = max(32, _SAMPLES_PER_BASELINE // len(chunk.frequencies))
        samples.append(chunk.rows(np.concatenate([rows[baselines[rows] == number][:most] for number in chosen])))
    return samples


def _sample_patches(groups: Sequence[Group[AnyPatch]]) -> list[Group[AnyPatch]]:
    """The outermost and one other, each alone but averaged as in its group."""
    alone = [Group([member], group.extent) for group in groups for member in group.members]
    outermost = int(np.argmax([np.linalg.norm(group.centres) for group in alone]))
    return [alone[index] for index in sorted({outermost, int(np.random.default_rng(2018).integers(len(alone)))})]


def _sample_pixels(tile: Tile, outline: Outline) -> tuple[np.ndarray, np.ndarray]:
    """The tile's corners, and some pixels at random."""
    own, rng = outline.inside(tile.box), np.random.default_rng(2018)
    x, y = np.concatenate([own.first, own.last]), np.concatenate([own.y, own.y])
    corners = [np.argmax(east * x + north * y) for east in (-1, 1) for north in (-1, 1)]
    rows = rng.integers(len(own.y), size=_PIXELS)
    return np.append(x[corners], rng.integers(own.first[rows], own.last[rows] + 1)), np.append(y[corners], own.y[rows])


def check_gridding(
    imager: Imager, chunks: list[Chunk], groups: Sequence[Group[Tile]], outlines: dict[int, Outline], grid: ImageGrid
) -> None:
    if not chunks or not groups:
        return
    trial = Imager(
        replace(imager.engine, progress=lambda _: None), imager.workload, imager.products, imager.weight_scale
    )

    floors: list[float] = []

    def compare(result: tuple[Tile, str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        tile, stokes, image = result
        x, y = _sample_pixels(tile, outlines[tile.facet])
        l, m = grid.lm(x, y)
        lmn = np.column_stack([l, m, n_minus_one(l, m)])
        exact = np.sum([direct_image(chunk, tile.facet, stokes, lmn) for chunk in chunks], axis=0)
        typical = np.linalg.norm([typical_pixel(chunk, tile.facet, stokes) for chunk in chunks])
        floors.append(_FLOOR * imager.weight_scale * float(typical) * len(x) ** 0.5)
        return image[y - tile.box.y0, x - tile.box.x0], imager.weight_scale * exact

    pairs = list(ordered_map(compare, trial.images(lambda: chunks, _sample_patches(groups)), imager.engine.threads))
    _judge("gridding", pairs, imager.engine.accuracy, max(floors))


def check_prediction(predictor: Predictor, chunks: list[Chunk]) -> None:
    sky, engine = predictor.sky, replace(predictor.engine, progress=lambda _: None)
    if not chunks or not sky.groups:
        return

    typical = _typical_spectra(sky)
    unresolved: list[np.ndarray] = []

    def compare(group: Group[SourcePatch]) -> list[tuple[np.ndarray, np.ndarray]]:
        (patch,) = group.members
        fluxes = np.abs(patch.sources.mixture).sum(axis=(1, 2))
        distances = np.linalg.norm(patch.sources.lmn - patch.centre, axis=1)
        sources = patch.sources.select(
            np.union1d(*(np.argsort(-key)[: _COMPONENTS // 2] for key in (fluxes, distances)))
        )
        sources = replace(sources, mixture=typical[: len(sources.lmn)])
        part = replace(sky, groups=[Group([replace(patch, sources=sources)], group.extent)])
        pairs = []
        for chunk, found in Predictor(engine, predictor.workload, part).add_to((chunk, chunk) for chunk in chunks):
            spectra = sources.mixture @ sky.basis(chunk.frequencies)
            exact = direct_visibilities(chunk, sources, sky.stokes, spectra, engine.smearing)
            pairs += [(found[stokes].ravel(), exact[stokes].ravel()) for stokes in exact]
            if engine.smearing or sources.shapes is not None:
                unresolved.extend(
                    direct_visibilities(chunk, replace(sources, shapes=None), sky.stokes, spectra, None).values()
                )
        return pairs

    pairs = [pair for group in _sample_patches(sky.groups) for pair in compare(group)]
    floor = _RESOLVED_FLOOR * float(np.linalg.norm([np.linalg.norm(values) for values in unresolved]))
    _judge("prediction", pairs, engine.accuracy, floor)


def _typical_spectra(sky: Sky) -> np.ndarray:
    """Mixtures of equal size and sign, drawn as often as they count in the whole prediction, which is what is promised.

    A patch's own will not do: faint components may have wild spectra, or cancel each other.
    """
    mixtures = np.concatenate([patch.sources.mixture for group in sky.groups for patch in group.members])
    power = np.einsum("cst,cst->c", mixtures, mixtures)
    drawn = np.searchsorted(np.cumsum(power), (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS * power.sum())
    drawn = np.random.default_rng(2018).permutation(drawn)
    return mixtures[drawn] / np.copysign(np.sqrt(power[drawn]), mixtures[drawn, 0, 0])[:, None, None]


def _judge(what: str, pairs: list[tuple[np.ndarray, np.ndarray]], accuracy: float, floor: float = 0) -> None:
    misfit = sum(float(np.linalg.norm(found - exact)) ** 2 for found, exact in pairs) ** 0.5
    size = max(floor, sum(float(np.linalg.norm(exact)) ** 2 for _, exact in pairs) ** 0.5)
    error = 0.0 if misfit == 0 else misfit / size if size else np.inf
    if not error <= ALLOWED * accuracy:
        raise InputError(
            f"The self-check of {what} failed: against a direct sum the relative error is {error:.2g}, but "
            f"gridder.accuracy is {accuracy:g}. Nothing was written. This is a fault in facetflow or in its build: "
            "run again with FACETFLOW_CPU=baseline, and please report it."
        )
    log.logger.info("self-check of %s: relative error %.2g", what, error)
    log.note(**{f"self_check_{what}": error})

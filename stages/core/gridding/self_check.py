"""Measures the gridder's error on a sample of the run's own data, and stops a run that breaks the promise.

The error is |found - exact| / |exact|, in the L2 norm, against the sums of `direct.py`. See docs/method.md.
"""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.direct import Samples, direct_visibilities
from facetflow.stages.core.gridding.imaging import Imager
from facetflow.stages.core.gridding.kernels.routes import PSF
from facetflow.stages.core.gridding.plan.sources import RESOLVED_FLOOR
from facetflow.stages.core.gridding.plan.tiles import Group, Tile
from facetflow.stages.core.gridding.plan.tiling import Outline
from facetflow.stages.core.gridding.prediction import Predictor
from facetflow.stages.core.maths.geometry import ImageGrid, n_minus_one
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InternalError

Key = TypeVar("Key")
ALLOWED = 3  # times the accuracy
_SEED = 2018
_SAMPLES_PER_BASELINE = 4096
# An image can cancel to nothing, as Stokes V of an unpolarised sky does, and then only rounding is left to compare.
# So an error is relative to at least this share of what the same terms would give with random phases.
_CANCELLED_FLOOR = 0.01
_PIXELS = 24
_PREDICTED_BASELINES = 10  # at random from each chunk
_FEWEST_SUMMED, _MOST_SUMMED = 16, 256  # samples of each chunk
_SUMMED_TERMS = 4e5  # components times samples; between those bounds the check then takes the same time
# Components that cancel each other leave a prediction that is small beside its errors. If the sample shows more than
# _PLAN_AGAIN times the accuracy, the prediction is planned ten times finer, and so on down to _FINEST_PLAN.
_PLAN_AGAIN, _FINEST_PLAN = 0.75, 1e-6
_ROUNDING = 3e-6  # of what the components would give with random phases; a grid in single precision can do no better
# The facts under which errors are recorded. summary.json lists the checks that are held to gridder.accuracy itself.
_FACTS = {
    "gridding": "self_check_gridding",
    "prediction": "self_check_prediction",
    "the central PSF": "self_check_psf",
    "the PSF cut-outs": "psf_cutout_error",
}


def sample_baselines(chunks: Iterable[Chunk], at_random: int = 1) -> list[Chunk]:
    """From the chunk with the longest baseline and one other: the shortest, the longest and some more."""
    rng = np.random.default_rng(_SEED)
    longest = drawn = None
    for position, chunk in enumerate(chunks):
        if longest is None or chunk.longest_baseline > longest.longest_baseline:
            longest = chunk
        if rng.random() * (position + 1) < 1:
            drawn = chunk
    samples = []
    for chunk in filter(None, (longest, drawn)):
        rows = np.flatnonzero(chunk.usable)
        baselines, lengths = chunk.baseline_numbers()[rows], np.einsum("ij,ij->i", chunk.uvw, chunk.uvw)[rows]
        chosen = set(baselines[[lengths.argmin(), lengths.argmax(), *rng.integers(len(rows), size=at_random)]].tolist())
        most = max(32, _SAMPLES_PER_BASELINE // len(chunk.frequencies))
        ends = (np.searchsorted(baselines, [number, number + 1]) for number in sorted(chosen))
        samples.append(chunk.rows(np.concatenate([rows[first:end][:most] for first, end in ends])))
    return samples


def check_gridding(
    imager: Imager,
    chunks: list[Chunk],
    groups: Sequence[Group[Tile]],
    outlines: dict[int, Outline] | None,
    grid: ImageGrid,
    tiles: int = 2,
    what: str = "gridding",
) -> None:
    """On the outermost tile and, if `tiles` is 2, one other. Without `outlines`, each tile fills its box."""
    if not chunks or not groups:
        return
    members = [(tile, group) for group in groups for tile in group.members]
    outermost = int(np.argmax([np.linalg.norm(tile.centre) for tile, _ in members]))
    chosen = sorted({outermost, *np.random.default_rng(_SEED).integers(len(members), size=tiles - 1).tolist()})
    engine = replace(imager.engine, progress=lambda _: None)
    trial = Imager(engine, imager.workload, imager.products, imager.weight_scale)

    def compare(tile: Tile, product: str, image: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        x, y = _sample_pixels(outlines[tile.facet].inside(tile.box) if outlines else Outline.of(tile.box))
        l, m = grid.lm(x, y)
        lmn = np.column_stack([l, m, n_minus_one(l, m)])
        if product == PSF:
            lmn -= tile.centre
            lmn[:, 2] = lmn[:, 2] if tile.depth else -lmn[:, :2] @ tile.shear
        exact, power = np.zeros(len(x)), 0.0
        for samples in map(Samples.every, chunks):
            terms = imager.weight_scale * _image_terms(samples, tile, product, trial).astype(complex)
            exact += (samples.fringes(-lmn) @ terms.sum(axis=0)).real
            power += np.sum(np.abs(terms) ** 2)
        return image[y - tile.box.y0, x - tile.box.x0], exact, _CANCELLED_FLOOR * (power * len(x)) ** 0.5

    alone = [replace(members[index][1], members=[members[index][0]]) for index in chosen]  # averaged as in their groups
    found, exact, floors = zip(*trial.images(lambda: chunks, alone, compare))
    error = _relative_error(np.concatenate(found), np.concatenate(exact), max(floors))
    _require_promise(what, error, engine.accuracy)


def _image_terms(samples: Samples, tile: Tile, product: str, imager: Imager) -> np.ndarray:
    """(Stokes term, sample): w M^H V, or for a PSF w |M|^2 with the smearing at the tile's centre."""
    chunk, smearing = samples.chunk, imager.engine.smearing
    mueller = samples.mueller([tile.facet], "I" if product == PSF else product)
    if product == PSF:
        terms = np.abs(np.vstack(list(mueller.values()))) ** 2
        terms *= samples.smearing_loss(tile.centre[None], smearing) if smearing else 1
    else:
        terms = np.vstack([gain.conj() * samples.of(chunk.values[seen]) for seen, gain in mueller.items()])
    return terms * samples.of(chunk.weight)


def _sample_pixels(own: Outline) -> tuple[np.ndarray, np.ndarray]:
    """The corners, and some pixels at random."""
    rng = np.random.default_rng(_SEED)
    x, y = np.concatenate([own.first, own.last]), np.concatenate([own.y, own.y])
    corners = [np.argmax(east * x + north * y) for east in (-1, 1) for north in (-1, 1)]
    rows = rng.integers(len(own.y), size=_PIXELS)
    return np.append(x[corners], rng.integers(own.first[rows], own.last[rows] + 1)), np.append(y[corners], own.y[rows])


def checked_prediction(
    plan: Callable[[float], Predictor],
    accuracy: float,
    chunks: Iterable[Chunk],
    blocks: Callable[[Predictor], Iterable[tuple[Key, Chunk]]],
    sign: float,
) -> tuple[Predictor, Iterator[tuple[Key, dict[str, np.ndarray]]]]:
    """The predictor that `plan` makes for some accuracy, and what its `add_to` gives for `blocks`.

    A sample of `chunks`, which have no values, goes through the same grids ahead of the blocks. It is compared with
    the direct sum of the whole model before this returns.
    """
    trials = sample_baselines(chunks, _PREDICTED_BASELINES)
    planned_for = [accuracy / 10**step for step in range(1 + round(math.log10(accuracy / _FINEST_PLAN)))]
    for planned in planned_for:
        predictor = plan(planned)
        results: Generator[Any, None, None] = predictor.add_to(
            chain(((None, chunk) for chunk in trials), blocks(predictor)), sign
        )
        found = [values for _, values in islice(results, len(trials))]
        if not trials or not predictor.sky.groups:
            return predictor, results
        predicted, exact, incoherent = _predicted_and_exact(predictor, trials, found, sign)
        floor = _ROUNDING / accuracy * incoherent
        error = _relative_error(predicted, exact, floor)
        if error <= _PLAN_AGAIN * accuracy or planned == planned_for[-1]:
            break
        results.close()
        log.logger.info("a sample of the prediction has a relative error of %.2g, so it is planned more finely", error)
    if predictor.engine.smearing or any(patch.sources.shapes is not None for patch in predictor.sky.patches):
        floor = max(floor, RESOLVED_FLOOR * incoherent)
    _require_promise("prediction", _relative_error(predicted, exact, floor), accuracy)
    return predictor, results


def _predicted_and_exact(
    predictor: Predictor, chunks: list[Chunk], results: list[dict[str, np.ndarray]], sign: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """At some samples of each chunk. And the norm that the components would give there as points of random phase."""
    sky, smearing, rng = predictor.sky, predictor.engine.smearing, np.random.default_rng(_SEED)
    patches = [patch.sources for patch in sky.patches]
    count = int(np.clip(_SUMMED_TERMS / sum(len(sources.lmn) for sources in patches), _FEWEST_SUMMED, _MOST_SUMMED))
    found, exact, incoherent = [np.zeros(0)], [np.zeros(0)], 0.0
    for chunk, values in zip(chunks, results):
        rows = ((np.arange(count) + 0.5) / count * len(chunk.time)).astype(int)  # evenly, so as to meet every baseline
        samples = Samples(chunk, rows, rng.integers(len(chunk.frequencies), size=count))
        sums, size = direct_visibilities(samples, patches, sky.stokes, sky.basis(samples.frequencies), smearing)
        found += [samples.of(values[stokes]) / sign for stokes in sums]
        exact += sums.values()
        incoherent = float(np.hypot(incoherent, size))
    return np.concatenate(found), np.concatenate(exact), incoherent


def _relative_error(found: np.ndarray, exact: np.ndarray, floor: float) -> float:
    misfit, size = float(np.linalg.norm(found - exact)), max(floor, float(np.linalg.norm(exact)))
    return 0.0 if misfit == 0 else misfit / size if size else np.inf


def _require_promise(what: str, error: float, accuracy: float) -> None:
    if not error <= ALLOWED * accuracy:
        raise InternalError(
            f"The self-check of {what} failed: against a direct sum the relative error is {error:.2g}, where "
            f"{accuracy:g} was promised. Nothing was written. Try again with FACETFLOW_CPU=baseline."
        )
    log.logger.info("self-check of %s: relative error %.2g", what, error)
    log.note(**{_FACTS[what]: error})

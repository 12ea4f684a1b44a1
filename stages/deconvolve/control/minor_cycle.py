"""One minor cycle: set the levels and the mask, run the algorithm on each Stokes plane, and gather the new model."""

import importlib
import math
from dataclasses import dataclass, replace

import numpy as np

from facetflow.ext.minor import BLOCK
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.control.residual_stats import Survey
from facetflow.stages.deconvolve.field import MASK_RADIUS, Field, Levels, untouched_zeros
from facetflow.stages.deconvolve.models import weighted_sum
from facetflow.stages.deconvolve.optics import Optics
from facetflow.stages.deconvolve.spectra import Spectra

_LARGEST_HALO = 32  # blocks


@dataclass(frozen=True)
class Outcome:
    model: Model
    mask: Mask
    cut_short: bool


def run_minor_cycle(
    cube: Cube,
    model: Model,
    optics: Optics,
    surveys: list[Survey],
    levels: list[Levels],
    allowed: Mask | None,
    options: DeconvolveOptions,
    threads: int,
) -> Outcome:
    spectra, grid = Spectra(optics, model.frequencies), cube.grid
    x, y = model.x.astype(np.int64), model.y.astype(np.int64)
    facet, radius = optics.facets.at(x, y), MASK_RADIUS * optics.beam
    masked = untouched_zeros(grid.shape, bool)
    changes, cut_short = [model], False
    for plane, (letter, survey, level) in enumerate(zip(cube.stokes, surveys, levels)):
        seeded = survey.peaks > level.seed
        occupied = seeded.copy()
        occupied[y // BLOCK, x // BLOCK] = True
        before = spectra.in_bands(model.flux[:, plane], facet).astype(np.float32)
        for name in dict.fromkeys([options.algorithm, "hogbom"]):
            field = Field(letter, optics, level, options.positive, options.spectral_terms)
            field.load(cube.pixels, plane, _with_halo(occupied, radius), allowed)
            field.model[:, y, x] = before
            field.make_mask(seeded, x, y, radius)
            first = field.refresh()
            importlib.import_module(f"facetflow.stages.deconvolve.algorithms.{name}").minor_cycle(
                field, options, threads
            )
            if not field.diverged and field.refresh() <= 2 * max(first, level.stop.max()):
                break
            log.warn(
                f"A minor cycle of {name} ran away, and was {'ended' if name == 'hogbom' else 'made again with points'}"
                ". The PSFs may be too small for this emission: raise gridder.psf_size."
            )
        changes += _changes(field, spectra, model, plane, before)
        masked[field.mask_pixels()[::-1]] = masked[field.model_pixels()[::-1]] = True
        cut_short |= field.cut_short
    if options.mask == "none":
        allowed = Mask(grid, np.array([(row, 0, grid.width) for row in range(grid.height)], np.int32))
    return Outcome(weighted_sum(changes, [1] * len(changes)), allowed or Mask.from_pixels(grid, masked), cut_short)


def _changes(field: Field, spectra: Spectra, model: Model, plane: int, before: np.ndarray) -> list[Model]:
    """Models to add to the old one. `before` is that in bands."""

    def as_model(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> Model:
        flux = np.zeros((len(x), *model.flux.shape[1:]))
        flux[:, plane] = values
        return replace(model, x=x, y=y, flux=flux)

    x, y = field.model_pixels()
    now, facet = field.model[:, y, x].astype(float), field.optics.facets.at(x, y)
    after = field.model[:, model.y, model.x]
    replaced = before.any(0) & ~after.any(0)
    if field.letter == "I" and field.terms > 1 and len(x):  # indices do not add, so the whole flux is fitted again
        replaced |= (field.state[model.y, model.x] > 0) & before.any(0)
        added = spectra.power_laws(now, facet, x, y, field.levels.noise[y // BLOCK, x // BLOCK], field.terms)
    else:
        field.model[:, model.y, model.x] -= before
        added = spectra.smoothest(field.model[:, y, x].astype(float), facet)
        field.model[:, model.y, model.x] = after
    return [as_model(model.x[replaced], model.y[replaced], -model.flux[replaced, plane]), as_model(x, y, added)]


def _with_halo(occupied: np.ndarray, radius: float) -> np.ndarray:
    """The blocks that the mask can reach, and round wide patches enough more to hold Gaussians of their size."""
    wanted = _count_near(occupied, math.ceil(radius / BLOCK)) > 0
    reach = 1
    while 3 * reach <= _LARGEST_HALO and (wide := 2 * _count_near(occupied, reach) > (2 * reach + 1) ** 2).any():
        wanted |= _count_near(wide, 3 * reach) > 0
        reach *= 2
    return wanted


def _count_near(blocks: np.ndarray, reach: int) -> np.ndarray:
    side = 2 * reach + 1
    sums = np.pad(blocks, (reach + 1, reach)).cumsum(0, np.int32).cumsum(1, np.int32)
    return sums[side:, side:] - sums[:-side, side:] - sums[side:, :-side] + sums[:-side, :-side]

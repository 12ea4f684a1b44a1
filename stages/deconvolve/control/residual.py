"""A residual cube, measured and searched in each Stokes plane, and the minor cycle on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.images import Cube, Psf
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.products.verdict import Cycle, Verdict
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.placing import facets_at
from facetflow.stages.deconvolve.control.diagnosis import explain_excess
from facetflow.stages.deconvolve.control.levels import Levels, cycle_depth
from facetflow.stages.deconvolve.control.links import linked_masks
from facetflow.stages.deconvolve.control.minor_cycle import Plane, peaks_of, run_minor_cycle
from facetflow.stages.deconvolve.control.models import merged
from facetflow.stages.deconvolve.control.residual_stats import measure_plane
from facetflow.stages.deconvolve.control.seeds import find_seeds, without_negative_artefacts
from facetflow.stages.deconvolve.islands.cutout import UserMask
from facetflow.stages.deconvolve.islands.sharing import Sharing
from facetflow.stages.deconvolve.islands.table import X, Y, to_sources, to_table
from facetflow.stages.deconvolve.islands.windows import Discs, IslandMap
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.solvers.broad import is_broad
from facetflow.stages.deconvolve.solvers.problem import Setting
from facetflow.stages.deconvolve.solvers.scales import choose_scales
from facetflow.stages.deconvolve.solvers.sharpening import Pyramids
from facetflow.stages.deconvolve.spectra import Spectra

_TRIAL_DEPTHS = 0.6, 0.9  # of the highest peak; between them a trial ends at the depth of the most negative pixel
_FITTED_BEAMS, _FITTED_WIDTHS = 0.8, 0.6  # so far round a component its fit takes noise with it


@dataclass(frozen=True)
class Inputs:
    cube: Cube
    cube_path: Path
    psfs: PsfSet
    previous: Verdict | None
    user_mask: UserMask | None
    recall: Callable[[Cycle | Verdict | None], tuple[Model, Mask]]  # reads its model and mask; empty ones for None
    initial_model: Callable[[], Model]
    outlier_psfs: Sequence[Psf] = ()


class Residual:
    """`model` is that whose residual the cube is."""

    def __init__(
        self, inputs: Inputs, model: Model, options: DeconvolveOptions, accuracy: float, threads: int, sharing: Sharing
    ) -> None:
        self._inputs, self._model, self._threads = inputs, model, threads
        cube, psfs, user, sources = inputs.cube, inputs.psfs, inputs.user_mask, model.components
        pyramids, spectra = Pyramids(psfs), Spectra(psfs, model.frequencies, options.spectral_terms)
        self._setting = Setting(
            options, psfs, pyramids, choose_scales(psfs, pyramids, options), spectra, len(cube.stokes), sharing
        )
        allowed = user.mask if user and user.is_strict else None
        facet = facets_at(psfs.facets, sources.x, sources.y)
        may_change = psfs.usable[facet] & (True if allowed is None else allowed.holds(*np.rint([sources.x, sources.y])))
        self._untouched = sources.select(~may_change)
        self._fitted, self._tables, self._stats = [], [], []
        for plane in range(len(cube.stokes)):
            chosen = may_change & sources.flux[:, plane].any(1)
            own = sources.select(chosen)
            self._tables.append(to_table(own, plane, facet[chosen], spectra))
            radii = _FITTED_BEAMS * psfs.beam + _FITTED_WIDTHS * own.shapes[:, 0] * ~is_broad(
                self._tables[-1], self._setting
            )
            self._fitted.append(IslandMap.of(Discs(own.x, own.y, own.shapes[:, 0]), cube.grid, psfs.beam, radii))
            self._stats.append(
                measure_plane(cube, plane, psfs, self._setting.scales, self._fitted[-1], allowed, threads)
            )
        if not np.isfinite([stats.rms for stats in self._stats]).all():
            raise InputError(
                f"{inputs.cube_path} has pixels that are not finite. Flag the extreme samples in the data."
            )
        self._peak = max(stats.peak for stats in self._stats)
        dirty_peak = inputs.previous.history[0].peak if inputs.previous else self._peak
        self._levels = Levels.of(options, accuracy, dirty_peak, psfs, cube.sparsify > 1)
        self._masks = [user] * len(cube.stokes)
        self._planes = [self._searched(plane, self._levels) for plane in range(len(cube.stokes))]
        if options.polarisations != "separate" and len(cube.stokes) > 1:
            self._masks = linked_masks(self._planes, cube.stokes, user, self._setting, threads)
            self._planes = [self._searched(plane, self._levels) for plane in range(len(cube.stokes))]

    def _searched(self, plane: int, levels: Levels) -> Plane:
        setting, table, stats = self._setting, self._tables[plane], self._stats[plane]
        seeds = find_seeds(
            stats, levels, setting.scales, self._fitted[plane], self._masks[plane], setting.psfs, self._threads
        )
        if setting.options.positive and self._inputs.cube.stokes[plane] == "I":
            peaks = peaks_of(table, setting)
            seeds = without_negative_artefacts(seeds, table[:, X], table[:, Y], peaks, setting.psfs.beam)
        previous = self._inputs.previous
        return Plane(
            plane, table, stats, seeds, levels, bool(previous and previous.history[-1].action == "initial model")
        )

    def judged(self, earlier: tuple[Cycle, ...]) -> Cycle:
        inputs, model, first = self._inputs, self._model, self._stats[0]
        total = model.flux[:, 0].sum(0)
        return Cycle(
            cycle=len(earlier),
            peak=self._peak,
            rms=float(np.sqrt(np.mean([stats.rms**2 for stats in self._stats]))),
            noise=first.typical_noise,
            flux=evaluate_spectra(model.frequencies, total, np.array([inputs.psfs.mean_frequency])).item(),
            components=len(model.components),
            sparsify=inputs.cube.sparsify,
            action="",
            cube=inputs.cube_path,
            model=inputs.previous.model if inputs.previous else None,
            mask=inputs.previous.mask if inputs.previous else None,
            cleanable=max(float(np.abs(plane.seeds.brightness).max(initial=0)) for plane in self._planes),
            significance=max(float(plane.seeds.significance.max(initial=0)) for plane in self._planes),
            threshold=self._levels.threshold(first.typical_noise),
            step=earlier[-1].step if earlier else 1.0,
            thermal_noise=first.thermal_noise,
            chi_squared=float(inputs.cube.noise.chi_squared[0]) if inputs.cube.noise else 0.0,
        )

    def explain_excess(self) -> str:
        table = self._tables[0]
        peaks, terms = peaks_of(table, self._setting), self._setting.spectra.terms
        return explain_excess(self._stats[0], table[:, X], table[:, Y], peaks, terms, self._setting.psfs)

    def cleaned(self, now: Cycle) -> tuple[Model, Mask, Cycle]:
        """The model and the mask after a minor cycle, and the cycle with what it did."""
        cube, setting, user = self._inputs.cube, self._setting, self._inputs.user_mask
        depth, parts, masks, floors = cycle_depth(setting.options, setting.psfs.error), [self._untouched], [], []
        for plane in self._planes:
            peak = float(np.abs(plane.seeds.brightness).max(initial=0))
            if now.action == "tried" and plane.stats.peak > 0:
                level = plane.stats.peak * float(np.clip(plane.stats.deepest / plane.stats.peak, *_TRIAL_DEPTHS))
                sigmas = level / max(float(plane.stats.noise.max()), 1e-30)
                plane = self._searched(plane.number, plane.levels.at_most(sigmas))
                peak = level / max(depth, 1e-30)
            elif now.action == "tried deeper":
                thermal_share = plane.stats.thermal_noise / max(plane.stats.typical_noise, 1e-30)
                plane, peak = self._searched(plane.number, plane.levels.as_if_thermal(thermal_share)), 0.0
            floors.append(plane.levels.floor(depth, peak))
            outcome = run_minor_cycle(cube, plane, floors[-1], self._masks[plane.number], setting, self._threads)
            parts.append(to_sources(outcome.table, plane.number, cube.stokes, setting.psfs, setting.spectra))
            masks.append(outcome.islands.mask(cube.grid))
            now = replace(now, action="cut short") if outcome.cut_short and now.action == "cleaned" else now
        if setting.options.mask == "none":
            masks = [Mask(cube.grid, np.array([(y, 0, cube.grid.width) for y in range(cube.grid.height)], np.int32))]
        elif user and user.mask:
            masks = [user.mask, *([] if user.is_strict else masks)]
        mask = masks[0] if len(masks) == 1 else Mask.union(cube.grid, masks)
        return self._model.with_sources(merged(Sources.joined(parts))), mask, replace(now, floor=max(floors))

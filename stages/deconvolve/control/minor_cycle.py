"""One minor cycle of one Stokes plane: find the islands, and let the algorithm fit each, brightest first."""

import importlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.island_fits import PlaneFits
from facetflow.stages.core.runtime import log
from facetflow.stages.deconvolve.control.levels import Levels
from facetflow.stages.deconvolve.control.residual_stats import ResidualStats
from facetflow.stages.deconvolve.control.seeds import Seeds
from facetflow.stages.deconvolve.islands.crosstalk import DISTURBANCE, Change
from facetflow.stages.deconvolve.islands.cutout import Cutter, UserMask, plain_windows
from facetflow.stages.deconvolve.islands.heaps import without_mixed_heaps
from facetflow.stages.deconvolve.islands.schedule import run_in_order
from facetflow.stages.deconvolve.islands.sharing import digest_of, with_speakers
from facetflow.stages.deconvolve.islands.table import FLUX, VIEW, XX, YY, X, Y, principal_variances
from facetflow.stages.deconvolve.islands.windows import Discs, IslandMap, Window, find_windows
from facetflow.stages.deconvolve.psf_set import FWHM_SIGMAS
from facetflow.stages.deconvolve.solvers.broad import fit_broad, is_broad
from facetflow.stages.deconvolve.solvers.convolution import LazyConvolver
from facetflow.stages.deconvolve.solvers.problem import Problem, Setting

_FEWEST_SPARE, _MOST_SPARE = 12, 300  # rows for new components in an island's table
_SETUP_COST = 3000  # of a window, in pixels
_OPEN_RULES = 256


@dataclass(frozen=True)
class Plane:
    """One Stokes plane, ready to be cleaned."""

    number: int
    table: np.ndarray  # its components; see islands/table.py
    stats: ResidualStats
    seeds: Seeds
    levels: Levels
    is_foreign: bool = False  # whether the components are those of an initial model, not yet fitted by us


@dataclass(frozen=True)
class Outcome:
    table: np.ndarray
    islands: IslandMap
    cut_short: bool


def peaks_of(table: np.ndarray, setting: Setting) -> np.ndarray:
    """Roughly, each component's peak in the wide-band image."""
    beam = setting.psfs.beam_variance
    flux = np.einsum("cb,cb->c", table[:, FLUX:], setting.psfs.shares[table[:, VIEW].astype(int)])
    return flux * beam / np.sqrt((beam + table[:, XX]) * (beam + table[:, YY]))


def discs_of(table: np.ndarray, seeds: Seeds, setting: Setting) -> Discs:
    """Those of the components come first."""
    widths = np.append(FWHM_SIGMAS * np.sqrt(principal_variances(table)[0]), setting.scales.widths[seeds.scale])
    return Discs(np.append(table[:, X], seeds.x), np.append(table[:, Y], seeds.y), widths)


def run_minor_cycle(
    cube: Cube, plane: Plane, floor: float, user: UserMask | None, setting: Setting, threads: int
) -> Outcome:
    """No emission fainter than `floor`, in Jy/beam, is modelled, but every component is fitted again."""
    broad = is_broad(plane.table, setting)
    before, letter = plane.table[~broad], cube.stokes[plane.number]
    outcome = _fit_islands(cube, replace(plane, table=before), floor, user, setting, threads)
    layer = plane.table[broad]
    # While compact sources are left, they would pass for broad emission.
    if (
        letter == "I"
        and not setting.sharing.shard
        and len(setting.scales) > setting.scales.in_islands
        and floor <= plane.levels.threshold(plane.stats.typical_noise)
    ):
        before[:, FLUX:] *= -1
        layer = fit_broad(layer, np.concatenate([outcome.table, before]), plane.stats, plane.levels, floor, setting)
    return replace(outcome, table=np.concatenate([outcome.table, layer]))


def _fit_islands(
    cube: Cube, plane: Plane, floor: float, user: UserMask | None, setting: Setting, threads: int
) -> Outcome:
    seeds, table = plane.seeds.select(np.abs(plane.seeds.brightness) > floor), plane.table
    discs = discs_of(table, seeds, setting)
    islands = IslandMap.of(discs, cube.grid, setting.psfs.beam)
    if not len(discs.widths):
        return Outcome(table, islands, False)
    islands = islands.with_coupled_merged(discs, np.append(peaks_of(table, setting), seeds.brightness), setting.psfs)
    windows = find_windows(discs, np.arange(len(discs.widths)) < len(table), islands, setting.psfs)
    cycle = _MinorCycle(windows, discs, plane, seeds, floor, setting, cube.stokes[plane.number])
    cycle.run(Cutter(cube, plane.number, setting.psfs, islands, user), threads)
    return Outcome(cycle.components(), islands, cycle.cut_short)


class _MinorCycle:
    """Windows are numbered from the brightest residual down."""

    def __init__(
        self,
        windows: list[Window],
        discs: Discs,
        plane: Plane,
        seeds: Seeds,
        floor: float,
        setting: Setting,
        letter: str,
    ) -> None:
        self._plane, self._floor, self._setting, self._letter = plane, floor, setting, letter
        self._algorithm = importlib.import_module(f"facetflow.stages.deconvolve.algorithms.{setting.options.algorithm}")
        psfs, table, noise = setting.psfs, plane.table, plane.stats.noise_at(discs.x, discs.y)
        residual = np.maximum(np.append(np.zeros(len(table)), np.abs(seeds.brightness)), np.maximum(noise, 1e-30))
        # The brightest thing in a window gives it its PSF and its sign. A misfit of the model has no sign of its own.
        brightness = np.append(peaks_of(table, setting), seeds.brightness * np.where(seeds.on_model, 1e-30, 1))
        members = np.concatenate([window.members for window in windows])
        sizes = np.array([len(window.members) for window in windows])
        starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(windows)), sizes)
        peaks = np.maximum.reduceat(residual[members], starts)
        order = np.argsort(-peaks, kind="stable")
        leaders = members[np.lexsort((-np.abs(brightness[members]), owner))[starts]][order]
        facet = np.append(table[:, VIEW].astype(int), psfs.facets.at(seeds.x, seeds.y))[leaders]
        self._windows = [windows[k] for k in order.tolist()]
        boxes = np.array([(w.box.x0, w.box.x1, w.box.y0, w.box.y1) for w in self._windows], np.int64)
        self._facets, self._psfs = facet.tolist(), psfs.nearest(facet, discs.x[leaders], discs.y[leaders]).tolist()
        self._noise = (np.add.reduceat(noise[members], starts) / sizes)[order].tolist()
        self._signs = (np.where(brightness[leaders] < 0, -1, 1) * setting.options.positive).tolist()
        self._is_plain = plain_windows(boxes, facet, psfs).tolist()
        self._costs = (_SETUP_COST + np.diff(boxes)[:, 0] * np.diff(boxes)[:, 2] * np.sqrt(sizes[order])).tolist()
        self._listeners: list[list[int]] = [[] for _ in windows]
        self._speakers: list[list[int]] = [[] for _ in windows]
        for speaker, listener in loops.disturbances(boxes, peaks[order], psfs.envelope, DISTURBANCE).tolist():
            self._listeners[speaker].append(listener)
            self._speakers[listener].append(speaker)
        self._heard: list[dict[int, list[Change]]] = [{} for _ in windows]
        # The components as they came, and then as each window left them, with those that no later window has taken.
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {-1: (table, np.ones(len(table), bool))}
        self._islands, self._y = np.array([window.island for window in self._windows]), boxes[:, 2]
        self._digest = digest_of((setting.options, plane.number, plane.levels, floor), boxes, peaks, table)
        self._rules = lru_cache(_OPEN_RULES)(self._make_rules)
        self.cut_short = False

    def run(self, cutter: Cutter, threads: int) -> None:
        sharing = self._setting.sharing
        given, wanted = sharing.take(self._digest), sharing.own_windows(self._islands, self._y, self._costs)
        for fits in given:
            wanted[fits.windows] = False
        self._fit_all(with_speakers(wanted, self._speakers), cutter, threads)
        for fits in given:
            self._adopt(fits)
        if sharing.shard:
            windows, none = np.flatnonzero(wanted), self._plane.table[:0]
            parts = [rows[left] for rows, left in map(self._tables.__getitem__, windows.tolist())]
            counts = np.array([len(part) for part in parts], int)
            sharing.made.append(PlaneFits(self._digest, windows, counts, np.vstack([none, *parts]), self.cut_short))

    def components(self) -> np.ndarray:
        return np.concatenate([rows[left] for _, (rows, left) in sorted(self._tables.items())])

    def _fit_all(self, numbers: list[int], cutter: Cutter, threads: int) -> None:
        costs, places = [self._costs[number] for number in numbers], {number: k for k, number in enumerate(numbers)}
        followers = [[places[other] for other in self._listeners[number] if other in places] for number in numbers]
        progress, whole, done = log.Progress(), sum(costs), [0.0]

        def work(place: int) -> None:
            self._fit(numbers[place], cutter)
            done[0] += costs[place]
            progress((self._plane.number + done[0] / whole) / self._setting.planes)

        run_in_order(work, followers, costs, threads)

    def _adopt(self, fits: PlaneFits) -> None:
        table, left = self._tables[-1]
        for number, rows in zip(fits.windows.tolist(), np.split(fits.components, np.cumsum(fits.counts))):
            members = self._windows[number].members
            left[members[members < len(table)]] = False
            self._tables[number] = rows, np.ones(len(rows), bool)
        self.cut_short |= fits.cut_short

    def _make_rules(self, facet: int) -> loops.Rules:
        stats = self._plane.stats
        return self._setting.rules(facet, self._letter, self._plane.levels, stats.noise_factors, stats.thermal_noise)

    def _fit(self, number: int, cutter: Cutter) -> None:
        window, setting, psf = self._windows[number], self._setting, self._psfs[number]
        box, facet, noise, sign = window.box, self._facets[number], self._noise[number], self._signs[number]
        cutout = cutter.cut(window, facet, self._is_plain[number])
        for speaker in self._speakers[number]:
            for change in self._heard[number].pop(speaker):
                change.subtract_from(cutout, box, setting.psfs)
        rows = self._take_components(number)
        rows[:, X] -= box.x0
        rows[:, Y] -= box.y0
        rows[:, VIEW] = 0 if len(cutout.facets) == 1 else _views_of(rows[:, VIEW], cutout.facets, setting)
        pyramid = setting.pyramids.holding(psf, max(box.shape))
        convolve = LazyConvolver(pyramid.sharpened, box)
        spare = int(min(max(cutout.states.size / setting.psfs.beam**2 / 4, _FEWEST_SPARE), _MOST_SPARE))
        island = loops.Island(
            self._rules(facet), pyramid, cutout.residual, cutout.coupling, cutout.views, cutout.states, rows,
            len(rows) + spare, convolve, noise, self._floor, sign,
        )  # fmt: skip
        if self._plane.is_foreign and setting.options.refit:
            island.replace(without_mixed_heaps(island.components(), setting.psfs.share(psf), setting.psfs.beam))
        if self._algorithm.fit(Problem(island, box, psf, self._letter, noise, sign, cutout.coupling, setting)):
            self.cut_short = True
        rows = island.components()
        rows[:, X] += box.x0
        rows[:, Y] += box.y0
        rows[:, VIEW] = facet if len(cutout.facets) == 1 else np.take(cutout.facets, rows[:, VIEW].astype(int))
        self._tables[number] = rows, np.ones(len(rows), bool)
        if listeners := self._listeners[number]:
            boxes = [self._windows[listener].box for listener in listeners]
            changes = [
                Change(drawing, box, owner, psf, boxes, setting.pyramids, setting.psfs.half_width)
                for drawing, owner in zip(island.changes(), cutout.facets)
                if drawing is not None
            ]
            for listener in listeners:
                self._heard[listener][number] = changes

    def _take_components(self, number: int) -> np.ndarray:
        """Windows that overlap never run together, so each component is taken by one window at a time."""
        window, (table, left) = self._windows[number], self._tables[-1]
        own = window.members[window.members < len(table)]
        if window.is_whole:
            left[own] = False
            return table[own]
        taken = [table[own[left[own]]]]
        left[own] = False
        for speaker in self._speakers[number]:
            if self._windows[speaker].island == window.island:
                rows, left = self._tables[speaker]
                x, y, core = rows[:, X] + 0.5, rows[:, Y] + 0.5, window.core
                inside = np.flatnonzero((core.x0 < x) & (x < core.x1) & (core.y0 < y) & (y < core.y1))
                taken.append(rows[inside[left[inside]]])
                left[inside] = False
        return np.concatenate(taken)


def _views_of(facet: np.ndarray, owners: list[int], setting: Setting) -> np.ndarray:
    return np.argmax([setting.psfs.coupling(owner)[facet.astype(int)] for owner in owners], 0)

"""The peaks of a residual that call for cleaning, each on the scale at which it is strongest.

A peak's brightness is the residual under a Gaussian of unit flux. Its strength is that over the root of the Gaussian's
own response: the root of what fitting it would take off chi-squared. For a point the two are the same.
"""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.deconvolve.control.levels import Levels
from facetflow.stages.deconvolve.control.noise import BLOCK
from facetflow.stages.deconvolve.control.residual_stats import ResidualStats
from facetflow.stages.deconvolve.control.smoothed import Smoothed
from facetflow.stages.deconvolve.islands.cutout import UserMask
from facetflow.stages.deconvolve.islands.windows import IslandMap
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.solvers.scales import Scales

# A negative peak in Stokes I is nearly always a sidelobe or an artefact. It counts as a source only if it is
_NEGATIVE_MARGIN = 1.5  # this much above the level of a positive one,
_NEGATIVE_SHARE = 0.3  # and this share of the brightest peak anywhere, and of any positive component
_NEGATIVE_BEAMS = 30  # within this distance


@dataclass(frozen=True)
class Seeds:
    x: np.ndarray  # whole pixels
    y: np.ndarray
    scale: np.ndarray
    brightness: np.ndarray  # Jy/beam, signed
    strength: np.ndarray  # Jy/beam
    significance: np.ndarray  # the strength over the level that it had to pass
    on_model: np.ndarray  # bool

    def select(self, chosen: np.ndarray) -> "Seeds":
        return Seeds(*(getattr(self, entry.name)[chosen] for entry in fields(self)))


def find_seeds(
    stats: ResidualStats,
    levels: Levels,
    scales: Scales,
    fitted: IslandMap,
    user: UserMask | None,
    psfs: PsfSet,
    threads: int,
) -> Seeds:
    parts: list[Seeds] = []
    lowest = (levels.mask_sigmas if user and user.invites else levels.seed_sigmas) + stats.band_penalty
    for scale, (image, root, factor) in enumerate(
        zip(stats.images[: scales.in_islands], np.sqrt(scales.responses), stats.noise_factors)
    ):
        least = np.maximum(np.float32(lowest * root * factor) * stats.noise, np.float32(levels.least_jy))
        found = ordered_map(partial(_peaks, image, least), image.strips(), min(threads, len(image.strips())))
        x, y = (np.concatenate(list(found), 1).astype(np.int64) - 1) * image.step
        brightness = image.at(x, y).astype(float)
        strength, kept = np.abs(brightness) / root, psfs.usable[psfs.facets.at(x, y)]
        invited = np.zeros(len(x), bool) if user is None else _inside(user.mask, x, y)
        sigmas = (
            np.where(invited & bool(user and user.invites), levels.mask_sigmas, levels.seed_sigmas) + stats.band_penalty
        )
        level = np.maximum(sigmas * factor * stats.noise_at(x, y), levels.least_jy / root)
        kept &= (strength > level) & (invited | (user is None or not user.is_strict))
        if scale:
            kept &= strength > np.abs(stats.images[scale - 1].at(x, y)) / np.sqrt(scales.responses[scale - 1])
        # In a mask noise passes the level anew in each cycle, so only a peak that stands out calls for another.
        significance = strength / np.maximum(level * (levels.seed_sigmas + stats.band_penalty) / sigmas, 1e-300)
        significance = np.where(level * root > levels.least_jy, significance, strength / np.maximum(level, 1e-300))
        seeds = Seeds(x, y, np.full(len(x), scale), brightness, strength, significance, fitted.covers(x, y)).select(
            kept
        )
        parts.append(seeds.select(_outweigh(seeds, parts, scales.widths[scale])) if scale > 2 else seeds)
    return _joined(parts)


def without_negative_artefacts(seeds: Seeds, x: np.ndarray, y: np.ndarray, peaks: np.ndarray, beam: float) -> Seeds:
    """`x`, `y` and `peaks` are those of the model's components. A negative peak on the model stays: it is a misfit."""
    kept = (seeds.brightness > 0) | seeds.on_model
    bright = -seeds.brightness >= _NEGATIVE_SHARE * np.abs(seeds.brightness).max(initial=0)
    x, y, peaks = np.append(x, seeds.x), np.append(y, seeds.y), np.append(peaks, seeds.brightness)
    for k in np.flatnonzero(~kept & bright & (seeds.significance > _NEGATIVE_MARGIN)):
        near = np.maximum(np.abs(x - seeds.x[k]), np.abs(y - seeds.y[k])) < _NEGATIVE_BEAMS * beam
        rivals = np.where(np.arange(len(x)) < len(x) - len(seeds.x), _NEGATIVE_SHARE, 1) * peaks
        kept[k] = -seeds.brightness[k] > rivals[near].max()
    return seeds.select(kept)


def _peaks(image: Smoothed, least: np.ndarray, rows: slice) -> np.ndarray:
    return loops.image_peaks(image.bordered, least, BLOCK, image.step, rows.start + 1, rows.stop + 1)


def _joined(parts: list[Seeds]) -> Seeds:
    return Seeds(*(np.concatenate([getattr(part, entry.name) for part in parts]) for entry in fields(Seeds)))


def _outweigh(wide: Seeds, narrower: list[Seeds], width: float) -> np.ndarray:
    """Which wide seeds are stronger than every narrower one under them. The others are blurs of compact sources."""
    others = _joined(narrower)
    others = others.select(np.argsort(others.y, kind="stable"))
    firsts, lasts = np.searchsorted(others.y, [wide.y - width, wide.y + width])
    return np.array(
        [
            not ((np.abs(others.x[first:last] - x) < width) & (others.strength[first:last] > strength)).any()
            for x, strength, first, last in zip(wide.x, wide.strength, firsts, lasts)
        ],
        bool,
    )


def _inside(mask: Mask | None, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.ones(len(x), bool) if mask is None else mask.holds(x, y)

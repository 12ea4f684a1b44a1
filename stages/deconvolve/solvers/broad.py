"""The broad layer: emission far wider than any island, as fixed Gaussians of the usual spectrum.

Under a core-heavy array the PSF stands on a plateau of many times the restoring beam's area. Faint, broad emission
that is left in the residual is therefore counted many times over in a sum, so it must go into the model. Its fluxes
are a small non-negative least-squares problem, solved by coordinate descent, with a Gaussian added where it pays.
"""

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.deconvolve.control.levels import Levels
from facetflow.stages.deconvolve.control.noise import BLOCK
from facetflow.stages.deconvolve.control.residual_stats import ResidualStats
from facetflow.stages.deconvolve.control.smoothed import Smoothed
from facetflow.stages.deconvolve.islands.table import FLUX, FREE, VIEW, XX, XY, YY, X, Y, principal_variances
from facetflow.stages.deconvolve.solvers.problem import Setting

_BROAD = 3.5  # in variances of the widest scale of an island, whose Gaussians can grow to about twice that
_MOST_CANDIDATES = 200
_MOST_DESCENTS = 200
_DRAWN_SIGMAS = 4


def is_broad(table: np.ndarray, setting: Setting) -> np.ndarray:
    scales = setting.scales
    widest = scales.variances[scales.in_islands - 1] if len(scales) > scales.in_islands else np.inf
    return (table[:, FREE] == 0) & (principal_variances(table)[1] > _BROAD * widest)


def fit_broad(
    table: np.ndarray, changes: np.ndarray, stats: ResidualStats, levels: Levels, floor: float, setting: Setting
) -> np.ndarray:
    """The new table of broad components. `changes` is a table of what the islands have added, and taken away."""
    scales, psfs = setting.scales, setting.psfs
    candidates, prices = _candidates(stats, levels, floor, setting, table.shape[1])
    rows = np.concatenate([table, candidates])
    if not len(rows):
        return table
    share = psfs.share(psfs.central_psf)
    pyramid = setting.pyramids.holding(psfs.central_psf, psfs.half_width)

    def products(others: np.ndarray) -> np.ndarray:
        """(row, other): each row's overlap with the image of each of the others."""
        result = np.zeros((len(rows), len(others)))
        for row, out in zip(rows, result):
            near = np.flatnonzero(np.abs(others[:, [X, Y]] - row[[X, Y]]).max(1) < psfs.half_width)
            pairs = others[near, X : YY + 1] * [-1, -1, 1, 1, 1] + row[X : YY + 1]
            out[near] = (pyramid.overlaps(pairs) * others[near, FLUX:]) @ share
        return result

    # The residual is known only as the wide-band mean, so the equations are those of that image.
    flux = rows[:, FLUX:] @ share
    units = rows.copy()
    units[:, FLUX:] /= np.where(flux != 0, flux, 1)[:, None]
    flux[len(table) :] = 0
    image, smoothed_by = stats.images[scales.in_islands - 1], scales.variances[scales.in_islands - 1]
    left = np.array([_sum_under(image, row, smoothed_by) for row in rows]) - products(changes).sum(1)
    normal = products(units)
    own = np.maximum(normal.diagonal(), 1e-30)
    prices = np.append(np.zeros(len(table)), prices)
    for _ in range(_MOST_DESCENTS):
        steps = np.maximum(left / own, -flux)
        gains = steps * (2 * left - steps * own) - np.where(flux > 0, 0, prices)
        best = int(np.argmax(gains))
        if not gains[best] > (0.1 * stats.typical_noise) ** 2:
            break
        flux[best] += steps[best]
        left -= steps[best] * normal[:, best]
    units[:, FLUX:] *= flux[:, None]
    return units[flux != 0]


def _candidates(
    stats: ResidualStats, levels: Levels, floor: float, setting: Setting, columns: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows at the positive peaks of each broad scale, and what each must take off chi-squared to enter."""
    scales, psfs, parts, prices = setting.scales, setting.psfs, [np.zeros((0, columns))], [np.zeros(0)]
    for scale in range(scales.in_islands, len(scales)):
        image, level = stats.images[scale], levels.seed_sigmas * stats.noise_factors[scale] * stats.typical_noise
        least = np.full_like(stats.noise, max(level * scales.responses[scale] ** 0.5, floor))
        x, y = (loops.image_peaks(image.bordered, least, BLOCK, image.step, 0, len(image.bordered[0])) - 1) * image.step
        brightness, facet = image.at(x, y), psfs.facets.at(x, y)
        chosen = [k for k in np.argsort(-brightness)[:_MOST_CANDIDATES] if brightness[k] > 0 and psfs.usable[facet[k]]]
        rows = np.zeros((len(chosen), columns))
        rows[:, X], rows[:, Y], rows[:, VIEW], rows[:, [XX, YY]] = (
            x[chosen],
            y[chosen],
            facet[chosen],
            scales.variances[scale],
        )
        for row, k in zip(rows, chosen):
            row[FLUX:] = setting.spectra.usual(int(facet[k]))
        parts.append(rows)
        prices.append(np.full(len(rows), level**2))
    return np.concatenate(parts), np.concatenate(prices)


def _sum_under(image: Smoothed, row: np.ndarray, smoothed_by: float) -> float:
    """The residual under a Gaussian of unit flux, from an image that is smoothed by a part of its variance already."""
    xx, xy, yy = row[XX] - smoothed_by, row[XY], row[YY] - smoothed_by
    dy, dx = (image.step * np.arange(side) - at for side, at in zip(image.pixels.shape, row[[Y, X]]))
    rows, columns = np.abs(dy) < _DRAWN_SIGMAS * yy**0.5, np.abs(dx) < _DRAWN_SIGMAS * xx**0.5
    dy, dx, determinant = dy[rows, None], dx[columns], xx * yy - xy**2
    shape = np.exp(-(yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (2 * determinant))
    return float((shape * image.pixels[np.ix_(rows, columns)]).sum() * image.step**2 / (2 * np.pi * determinant**0.5))

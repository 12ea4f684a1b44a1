"""Joined and linked Stokes parameters: where one shows a source, the others are cleaned to the depth of a mask."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.core.products.mask import Mask
from facetflow.stages.deconvolve.control.minor_cycle import Plane, discs_of
from facetflow.stages.deconvolve.control.seeds import find_seeds
from facetflow.stages.deconvolve.islands.cutout import UserMask
from facetflow.stages.deconvolve.islands.windows import Discs, IslandMap
from facetflow.stages.deconvolve.solvers.broad import is_broad
from facetflow.stages.deconvolve.solvers.problem import Setting


def linked_masks(
    planes: Sequence[Plane], stokes: str, user: UserMask | None, setting: Setting, threads: int
) -> list[UserMask | None]:
    """For each plane, what takes the place of the user's mask."""
    letters, grid = setting.options.leading_stokes(stokes), setting.psfs.grid
    leaders = [plane for plane in planes if stokes[plane.number] in letters]
    found = [_own_sources(plane, setting) for plane in leaders]
    if len(leaders) > 1:
        found += [_joint_peaks(plane, leaders, setting, threads) for plane in leaders]
    shared = IslandMap.of(Discs(*np.concatenate(found, 1)), grid, setting.psfs.beam).mask(grid)
    is_limited = user is not None and user.is_strict and user.mask is not None
    if user and user.mask and is_limited:
        shared = Mask.union(grid, [shared], [Mask.union(grid, [shared], [user.mask])])
    if len(leaders) == 1 or is_limited or (user and user.mask is None):
        leading = user
    else:
        leading = UserMask(Mask.union(grid, [shared, *([user.mask] if user and user.mask else [])]), is_strict=False)
    return [leading if letter in letters else UserMask(shared, is_strict=True) for letter in stokes]


def _own_sources(plane: Plane, setting: Setting) -> np.ndarray:
    """(3, disc): x, y and the width of its components and its significant peaks."""
    discs = discs_of(plane.table[~is_broad(plane.table, setting)], plane.seeds, setting)
    return np.array([discs.x, discs.y, discs.widths])


def _joint_peaks(plane: Plane, leaders: Sequence[Plane], setting: Setting, threads: int) -> np.ndarray:
    """(3, disc): its peaks that are significant in the sum of squares over the planes.

    Noise alone gives that sum's root a mean of about the root of its degrees of freedom, which is allowed for.
    """
    nothing = IslandMap.of(Discs(*np.zeros((3, 0))), setting.psfs.grid, setting.psfs.beam)
    lowered = plane.levels.at_most(min(plane.levels.mask_sigmas, plane.levels.seed_sigmas / len(leaders) ** 0.5))
    points = replace(setting.scales, in_islands=1)
    seeds = find_seeds(plane.stats, lowered, points, nothing, None, setting.psfs, threads)
    sigmas = [
        one.stats.images[0].at(seeds.x, seeds.y) / one.stats.noise_at(seeds.x, seeds.y).clip(1e-30) for one in leaders
    ]
    freedom = sum((one.stats.band_penalty + 1) ** 2 for one in leaders)
    chosen = np.linalg.norm(sigmas, axis=0) > plane.levels.seed_sigmas + freedom**0.5 - 1
    return np.array([seeds.x[chosen], seeds.y[chosen], np.zeros(np.count_nonzero(chosen))])

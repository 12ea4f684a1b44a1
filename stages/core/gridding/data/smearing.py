"""Time and bandwidth smearing (Tasse et al. 2018, Sect. 3.6.1): a sample is the mean over its interval and channel.

A source at the offset s from the data's phase centre is weakened by sinc(db . s nu / c) sinc(b . s dnu / c), where the
baseline b moves by db = (spin x b) dt, and sinc(x) = sin(pi x) / (pi x). On a grid, Gauss-Legendre quadrature takes
the mean instead.
"""

import math
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.plan.tiles import Group
from facetflow.stages.core.maths.geometry import EARTH_ROTATION

_MOST_POINTS = 8
_ERROR_SHARE = 0.1  # of the accuracy, for each of the two means


@dataclass(frozen=True, eq=False)
class Smearing:
    spin: np.ndarray  # the Earth's rotation vector along u, v and w, in radians per second
    largest_turns: np.ndarray  # (points - 1,) the most turns that a Gauss-Legendre rule can average
    rules: np.ndarray  # (points - 1, position or weight, point) on [0, 1]

    @classmethod
    def at(cls, declination: float, accuracy: float) -> "Smearing":
        rules, largest_turns = np.zeros((_MOST_POINTS, 2, _MOST_POINTS)), np.zeros(_MOST_POINTS)
        for n in range(1, _MOST_POINTS + 1):
            positions, weights = np.polynomial.legendre.leggauss(n)
            rules[n - 1, :, :n] = (1 + positions) / 2, weights / 2
            remainder = math.factorial(n) ** 4 / ((2 * n + 1) * math.factorial(2 * n) ** 3)
            largest_turns[n - 1] = (_ERROR_SHARE * accuracy / remainder) ** (1 / (2 * n)) / (2 * np.pi)
        return cls(EARTH_ROTATION * np.array([0, np.cos(declination), np.sin(declination)]), largest_turns, rules)


def smearing_margin(chunk: Chunk, group: Group) -> float:
    """How much wider the tiles seem, since the smeared fringe mixes slightly different times and frequencies."""
    distance = max(np.linalg.norm(member.centre - chunk.phase_centre) for member in group.members)
    return float(distance + group.extent.farthest) * baseline_spread(chunk)


def baseline_spread(chunk: Chunk) -> float:
    """The largest share of its length by which a baseline moves from the middle of a sample to its edge."""
    return float((chunk.widths / chunk.frequencies).max() + EARTH_ROTATION * chunk.interval.max()) / 2

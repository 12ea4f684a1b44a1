"""Time and bandwidth smearing: a sample is the mean of the fringe over its interval and its channel."""

import math
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.gridding.data.chunks import Chunk
from facetflow.stages.core.gridding.plan.tiles import Group
from facetflow.stages.core.maths.geometry import EARTH_ROTATION

_MOST_POINTS = 8


@dataclass(frozen=True, eq=False)
class Smearing:
    spin: np.ndarray  # the Earth's rotation vector along u, v and w, in radians per second
    reach: np.ndarray  # (points - 1,) the most turns that a Gauss-Legendre rule can average
    rules: np.ndarray  # (points - 1, position or weight, point) on [0, 1]

    @classmethod
    def at(cls, declination: float, accuracy: float) -> "Smearing":
        rules, reach = np.zeros((_MOST_POINTS, 2, _MOST_POINTS)), np.zeros(_MOST_POINTS)
        for n in range(1, _MOST_POINTS + 1):
            positions, weights = np.polynomial.legendre.leggauss(n)
            rules[n - 1, :, :n] = (1 + positions) / 2, weights / 2
            remainder = math.factorial(n) ** 4 / ((2 * n + 1) * math.factorial(2 * n) ** 3)
            reach[n - 1] = (0.1 * accuracy / remainder) ** (1 / (2 * n)) / (2 * np.pi)
        return cls(EARTH_ROTATION * np.array([0, np.cos(declination), np.sin(declination)]), reach, rules)


def smearing_margin(chunk: Chunk, group: Group) -> float:
    """How much wider the tiles seem, since the smeared fringe mixes slightly different times and frequencies."""
    distance = max(np.linalg.norm(member.centre - chunk.phase_centre) for member in group.members)
    spread = (chunk.widths / chunk.frequencies).max() + EARTH_ROTATION * chunk.interval.max()
    return float((distance + group.extent.radius + group.extent.n) * spread / 2)

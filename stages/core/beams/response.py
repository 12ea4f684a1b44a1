"""What follows from any beam model: the response left in the data, its mean power and its width.

Data that are corrected for the beam in one direction s0 hold E(s0)^-1 E(s), which is called the differential beam.
Directions are (direction, 3) J2000 unit vectors, times MJD seconds and frequencies hertz.
"""

import numpy as np

from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.maths import matrices
from facetflow.stages.core.maths.geometry import Direction, unit_vectors
from facetflow.stages.core.products.observed import phase_centre_j2000, seen_by_correlations

_PATTERNS_IN_A_MEAN = 24  # of more stations, an even sample is taken
_VALUES_AT_ONCE = 1 << 19
_WIDEST = 1.0  # the sine of the largest radius that is searched


def effective_response(
    beam: Beam, directions: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray
) -> np.ndarray:
    """`Beam.response`, less what the data are already corrected for, and less what their correlations cannot show."""
    response = beam.response(directions, times, frequencies, patterns)
    removed = None
    if beam.options.normalize == "centre":
        removed = beam.response(unit_vectors(phase_centre_j2000(beam.observation))[None], times, frequencies, patterns)
    elif beam.options.normalize == "auto":
        removed = beam.applied(times, frequencies, patterns)
    if removed is not None:
        response = matrices.multiply(matrices.inverse(removed), response)
    return seen_by_correlations(response, beam.observation)


def mean_power(
    beam: Beam, directions: np.ndarray, times: np.ndarray, weights: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """(direction, freq): half the squared norm of J_p J_q^H, averaged over baselines and over weighted times.

    That is half the trace of the product of J_p^H J_p and J_q^H J_q, so its mean needs only sums over antennas.
    """
    used = np.sort(beam.patterns[beam.observation.antennas_used])
    if used[-1] >= _PATTERNS_IN_A_MEAN:
        used = used[np.linspace(0, len(used) - 1, _PATTERNS_IN_A_MEAN).round().astype(int)]
    patterns, counts = np.unique(used, return_counts=True)
    counts = counts.astype(np.float32)
    power = np.zeros((len(directions), len(frequencies)))
    step = max(1, _VALUES_AT_ONCE // (len(frequencies) * len(patterns)))
    for start in range(0, len(directions), step):
        for time, weight in zip(times, weights / weights.sum()):
            jones = effective_response(beam, directions[start : start + step], time[None], frequencies, patterns)[:, 0]
            jones[~np.isfinite(jones)] = 0
            gram = matrices.multiply(matrices.adjoint(jones), jones)
            if len(patterns) == 1:
                mean = matrices.power(gram[:, :, 0])
            else:
                pairs = matrices.power(np.einsum("dfpe,p->dfe", gram, counts)) - matrices.power(gram) @ counts
                mean = np.maximum(pairs, 0) / (len(used) * (len(used) - 1))
            power[start : start + step] += weight * mean
    return power


def width_at(beam: Beam, frequency: float) -> float:
    """The full width at half power, in radians, along the narrowest of four cuts through the pointing centre."""
    radii = np.geomspace(1e-5, _WIDEST, 80)
    angles = np.arange(8) * np.pi / 4
    lm = np.stack([np.sin(angles), np.cos(angles)], 1)[:, None] * radii[:, None]
    directions = unit_vectors(Direction(*beam.pointing).radec(lm.reshape(-1, 2)))
    middle = beam.observation.times[[len(beam.observation.times) // 2]]
    cuts = np.sqrt(mean_power(beam, directions, middle, np.ones(1), np.array([frequency]))).reshape(8, -1)
    half_widths = np.full(8, _WIDEST)
    for number, cut in enumerate(cuts):
        if (below := cut < cut[0] / 2).any():
            first = below.argmax()
            half_widths[number] = np.interp(cut[0] / 2, cut[[first, first - 1]], radii[[first, first - 1]])
    return float(np.min(half_widths[:4] + half_widths[4:]))

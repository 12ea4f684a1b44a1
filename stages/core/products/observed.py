"""What Jones terms need to know of an observation."""

import numpy as np

from facetflow.stages.core.maths.geometry import convert_frame
from facetflow.stages.core.products.visibilities import Observation


def channel_frequencies(observation: Observation) -> np.ndarray:
    """The distinct frequencies of all windows, ascending."""
    return np.unique(np.concatenate([window.frequencies for window in observation.windows]))


def has_cross_hands(observation: Observation) -> bool:
    return "U" in observation.stokes


def phase_centre_j2000(observation: Observation) -> np.ndarray:
    return convert_frame(observation.phase_centre, observation.centre.frame, "J2000")


def seen_by_correlations(jones: np.ndarray, observation: Observation) -> np.ndarray:
    """Without the leakage if the data have no cross hands, and only their own hand's gain if they have just one."""
    if has_cross_hands(observation):
        return jones
    if jones.shape[-1] == 4:
        jones = jones[..., ::3]
    hands = [hand for hand, names in enumerate([{"XX", "RR"}, {"YY", "LL"}]) if names & set(observation.correlations)]
    return jones[..., hands] if len(hands) == 1 and jones.shape[-1] == 2 else jones

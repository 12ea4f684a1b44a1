"""Whether the sets of a run can be imaged together."""

from collections.abc import Sequence

import numpy as np

from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError

_MOST_NAMED = 10


def require_agreement(observations: Sequence[Observation], stokes: str) -> None:
    """They share one centre, some have usable samples, and those all give the Stokes parameters wanted."""
    first = observations[0]
    for other in observations:
        if other.centre != first.centre:
            raise InputError(
                f"The visibilities of {first.path} are centred on {_centre(first)}, but those of {other.path} on "
                f"{_centre(other)}. Ingest every set with the same --centre-of and --image-centre."
            )
        if not other.empty_because and (missing := [letter for letter in stokes if letter not in other.stokes]):
            raise InputError(
                f"image.stokes is {stokes}, but {other.path} has only the correlations {' '.join(other.correlations)}, "
                f"which do not give {' or '.join(missing)}. Choose from {other.stokes}."
            )
    if all(observation.empty_because for observation in observations):
        causes = [f"{observation.path}: {observation.empty_because}" for observation in observations[:_MOST_NAMED]]
        raise InputError("\n".join([f"None of the {len(observations)} sets has a usable sample.", *causes]))


def _centre(observation: Observation) -> str:
    centre = observation.centre
    return f"RA {np.degrees(centre.ra):.9f}, Dec {np.degrees(centre.dec):.9f} ({centre.frame})"

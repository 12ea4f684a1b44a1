"""Where the antennas point."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import phase_centre_j2000
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

SAME_POINTING = np.radians(1 / 3600)
_NOTABLE_OFFSET = 1e-5  # radians


def pointing_of(options: BeamOptions, observation: Observation) -> np.ndarray:
    """J2000 RA and Dec."""
    return np.array(options.pointing) if options.pointing else phase_centre_j2000(observation)


def first_alike(radec: np.ndarray, tolerance: float = SAME_POINTING) -> np.ndarray:
    """For each of (position, 2), the first of them that it counts as."""
    vectors, first = unit_vectors(radec), np.full(len(radec), -1)
    while (waiting := first < 0).any():
        leader = waiting.argmax()
        first[waiting & (np.linalg.norm(vectors - vectors[leader], axis=1) <= tolerance)] = leader
    return first


def by_pointing(options: BeamOptions, observation: Observation) -> list[Observation]:
    """The observation as if each of its pointings were a set of its own. Times and antennas stay those of the whole."""
    if observation.other_centres is None or options.pointing:
        return [observation]
    fields, centres = np.array(observation.fields), np.vstack([observation.phase_centre, observation.other_centres])
    first = first_alike(centres)
    return [
        replace(
            observation,
            field=int(fields[leader]),
            phase_centre=centres[leader],
            other_fields=fields[first == leader][1:],
            other_centres=centres[first == leader][1:],
        )
        for leader in np.unique(first)
    ]


def warn_of_delay_centre(options: BeamOptions, observation: Observation) -> None:
    """Data that were shifted to another phase centre keep the old one as their DELAY_DIR."""
    from facetflow.stages.core.formats.measurement_set import MeasurementSet

    if options.pointing or not Path(observation.path).is_dir():
        return
    with MeasurementSet(observation.path) as ms:
        try:
            delay = ms.direction("DELAY_DIR", observation.field)
        except InputError:
            return
    radec = convert_frame([delay.ra, delay.dec], delay.frame, "J2000")
    offset = np.linalg.norm(unit_vectors(radec) - unit_vectors(phase_centre_j2000(observation)))
    if offset > _NOTABLE_OFFSET and (delay.ra or delay.dec):
        ra, dec = np.degrees([radec[0] % (2 * np.pi), radec[1]])
        log.warn(
            f"The beam is centred on the phase centre of {observation.path}, but its DELAY_DIR is "
            f"{np.degrees(offset):.3g} degrees away. If the antennas pointed there, set beam.pointing to "
            f"[{ra:.6f}deg, {dec:.6f}deg]."
        )

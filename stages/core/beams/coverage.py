"""How the beams of all of a run's sets lie on the sky, which decides how they are applied."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from facetflow.stages.core.beams import open_beam, typical_beam
from facetflow.stages.core.beams.pointing import SAME_POINTING, by_pointing, first_alike, pointing_of
from facetflow.stages.core.beams.response import width_at
from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.visibilities import Observation

_SAME_BEAM = 1e-3  # of the half-power width: a beam that is moved by this changes by 0.15% of its peak


@dataclass(frozen=True)
class Coverage:
    description: str
    width: float  # at half power, in radians, in the middle of the run's middle band
    names: tuple[str, ...]  # of each set's pointings
    pointings: np.ndarray  # (pointing, 2) J2000 RA and Dec; those of several sets may be the same
    reaches: np.ndarray  # (pointing,) radians; see Beam.reach
    distinct_pointings: np.ndarray
    is_steady: bool  # whether all the data have one scalar beam, which depends only on direction and frequency
    has_several_beams: bool  # whether the sets or fields differ in their pointings or their dishes


def beam_coverage(options: BeamOptions, observations: Sequence[Observation]) -> Coverage | None:
    """None with no beam."""
    if not (typical := typical_beam(options, observations)):
        return None
    beam, frequency = typical
    used = [one for one in observations if len(one.times)]
    # Only dishes tell their reach and their kind, and other beams can be slow to open.
    beams = [open_beam(options, one) or beam for one in used] if beam.lowest else [beam] * len(used)
    parts = [(part, own.reach) for one, own in zip(used, beams) for part in by_pointing(options, one)]
    names = tuple(f"field {part.field} of {Path(part.path).name}" for part, _ in parts)
    pointings = np.array([pointing_of(options, part) for part, _ in parts])
    width, kinds = width_at(beam, frequency), dict.fromkeys(own.description for own in beams)
    distinct = pointings[np.unique(first_alike(pointings, max(_SAME_BEAM * width, SAME_POINTING)))]
    several = len(kinds) > 1 or len(distinct) > 1
    steady = not several and all(own.is_steady for own in beams)
    reaches = np.array([reach for _, reach in parts])
    return Coverage("; ".join(kinds), width, names, pointings, reaches, distinct, steady, several)


def facets_in_view(facets: Facets, pointing: np.ndarray, reach: float) -> np.ndarray:
    """(facet,) bool: those of which some part may lie within `reach` of a J2000 position."""
    grid = facets.grid
    towards = unit_vectors(convert_frame(pointing, "J2000", grid.centre.frame))
    distances = np.arccos(np.clip(unit_vectors(facets.centres) @ towards, -1, 1))
    return distances - facets.radii <= reach

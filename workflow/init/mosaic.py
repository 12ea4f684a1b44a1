"""Pointings that overlap, and the image that holds them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.formats.measurement_set import MeasurementSet
from facetflow.stages.core.maths.geometry import Direction, convert_frame, unit_vectors
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError

_OVERLAP = 1.2  # half-power widths between neighbours; surveys space them by 0.5 to 0.9
_ONE_POINTING = 0.01  # half-power widths


def fullest_mosaic(ms: MeasurementSet, beam_width: float) -> tuple[int, ...]:
    """Of the groups of fields that overlap in a chain, the one with most rows; empty if that is one pointing."""
    rows, directions = ms.field_rows(), {}
    for field in rows:
        with suppress(InputError):  # such as a planet, which has no fixed position
            directions[field] = ms.phase_centre(field).axes[2]
    fields, vectors = np.array(list(directions), int), np.reshape(list(directions.values()), (-1, 3))
    near = vectors @ vectors.T > np.cos(min(_OVERLAP * beam_width, 1))
    groups = np.arange(len(fields))
    while ((joined := np.where(near, groups, len(fields)).min(1, initial=len(fields))) != groups).any():
        groups = joined
    chosen = groups == np.bincount(groups, [rows[field] for field in fields], 1).argmax()
    is_spread = chosen.any() and np.ptp(vectors[chosen], axis=0).max() > _ONE_POINTING * beam_width
    return tuple(fields[chosen].tolist()) if is_spread else ()


@dataclass(frozen=True)
class Footprint:
    centre: np.ndarray  # J2000 RA and Dec, in the middle of the pointings
    spans: np.ndarray  # radians between the outermost pointings, east to west and south to north


def footprint(observations: Sequence[Observation], beam_width: float) -> Footprint | None:
    """None if all are pointed alike."""
    radec = np.array([one.phase_centre_of(field) for one in observations for field in one.fields])
    radec = convert_frame(radec, observations[0].centre.frame, "J2000")
    x, y, z = unit_vectors(radec).mean(0)
    mean = Direction(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))
    lm = mean.lmn(radec)[:, :2]
    if np.ptp(lm, axis=0).max() <= _ONE_POINTING * beam_width:
        return None
    return Footprint(mean.radec((lm.min(0) + lm.max(0)) / 2), np.ptp(lm, axis=0))

"""Warnings of settings that are allowed, but suit the data badly."""

import math
from collections.abc import Sequence

import numpy as np

from facetflow.stages.core.formats.measurement_set import Description
from facetflow.stages.core.options import Options
from facetflow.workflow.planning.describe import angle

_EARTH_ROTATION = 7.292e-5  # rad/s
_FEWEST_PIXELS = 2.5  # across the finest fringe; below 2, samples are lost
_NOTABLE_LOSS = 0.05


def sampling_warnings(options: Options, sets: Sequence[Description]) -> list[str]:
    warnings = []
    longest = max(one.longest_uv for one in sets)
    if longest * options.image.cell * _FEWEST_PIXELS > 1:
        warnings.append(
            f"image.cell: {angle(options.image.cell)} is too coarse for the longest baseline, whose fringes are "
            f"{angle(1 / longest)} apart. Use about {angle(1 / longest / 4)}, or set data.uv_max or weighting.taper."
        )
    radius = min(options.image.cell * max(options.image.size) / 2, 1)
    loss = max(smearing_loss(one, radius) for one in sets)
    if loss > _NOTABLE_LOSS and not options.gridder.smearing:
        warnings.append(
            f"At the edge of the image, averaging in time and frequency can take {loss:.0%} of a source's amplitude "
            "on the longest baseline. Set gridder.smearing to true if fluxes there matter."
        )
    return warnings


def smearing_loss(described: Description, radius: float) -> float:
    """At worst, for a source so many radians from the phase centre."""
    fraction = max(float((window.widths / window.frequencies[-1]).max()) for window in described.observation.windows)
    turns = described.longest_uv * radius * math.hypot(fraction, _EARTH_ROTATION * described.interval)
    return 1 - float(np.sinc(min(turns, 1)))

"""Warnings of settings that are allowed, but suit the data badly."""

import math
from collections.abc import Sequence

import numpy as np

from facetflow.stages.core.formats.measurement_set import Description
from facetflow.stages.core.options import Options
from facetflow.stages.core.options.data import WeightingOptions
from facetflow.workflow.planning.describe import angle

_EARTH_ROTATION = 7.292e-5  # rad/s
_FEWEST_PIXELS = 2.5  # across the finest fringe; below 2, samples are lost
NOTABLE_LOSS = 0.05  # of a source's peak, through smearing
EXTREME_LOSS = 0.9  # the peak then halves within one of the regions that share a PSF
_MOST_ANTENNAS = 200  # whose baselines are averaged over


def sampling_warnings(options: Options, sets: Sequence[Description]) -> list[str]:
    warnings = []
    longest = max(one.longest_uv for one in sets)
    if (outer := options.weighting.tukey_outer) and outer[1].unit == "lambda":
        longest = min(longest, outer[1].value)
    if longest * options.image.cell * _FEWEST_PIXELS > 1:
        warnings.append(
            f"image.cell: {angle(options.image.cell)} is too coarse for the longest baseline, whose fringes are "
            f"{angle(1 / longest)} apart. Use about {angle(1 / longest / 4)}, or set data.uv_max or weighting.taper."
        )
    loss = smearing_loss(sets, options.image.cell * max(options.image.size) / 2, options.weighting)
    taken = f"At the edge of the image, averaging in time and frequency takes about {loss:.0%} of a source's peak. "
    if loss > EXTREME_LOSS:
        warnings.append(
            f"{taken}The PSF then changes too fast for deconvolution with gridder.smearing to follow it. For true "
            "fluxes far from the centre, use data that are less averaged."
        )
    elif loss > NOTABLE_LOSS and not options.gridder.smearing:
        warnings.append(f"{taken}Set gridder.smearing to true if fluxes there matter.")
    return warnings


def idle_settings(options: Options) -> list[str]:
    """Of keys that were changed, but that another key leaves without effect."""
    weighting = options.weighting
    if weighting.scheme != "briggs" and weighting.robust != WeightingOptions().robust:
        return [f"weighting.robust is ignored, as weighting.scheme is {weighting.scheme} and not briggs."]
    if weighting.scheme == "natural" and weighting.super_uniform != 1:
        return ["weighting.super_uniform is ignored, as weighting.scheme is natural."]
    return []


def idle_in_mode(options: Options) -> list[str]:
    image, restore = options.image, options.restore
    by_mode: dict[str, dict[str, object]] = {
        "continuum": {
            "image.channels_per_plane": image.channels_per_plane > 1,
            "restore.common_beam": restore.common_beam,
            "restore.rest_frequency": restore.rest_frequency,
        },
        "cube": {
            "image.bands": (image.bands or 1) > 1,
            "image.band_edges": image.band_edges,
            "restore.bands": restore.bands,
        },
    }
    changed = by_mode[image.mode]
    return [f"{key} is ignored, as image.mode is {image.mode}." for key, is_set in changed.items() if is_set]


def mixed_columns(options: Options, sets: Sequence[Description]) -> list[str]:
    """Left to itself, each set chooses its own column, and one that lacks CORRECTED_DATA may be uncalibrated."""
    examples = {one.observation.column: one.observation.path for one in sets}
    if options.data.column is not None or len(examples) < 2:
        return []
    found = " and ".join(f"{column} of {path}" for column, path in examples.items())
    return [f"The sets are imaged from different columns: {found}. Check that all are calibrated, or set data.column."]


def smearing_loss(sets: Sequence[Description], half_width: float, weighting: WeightingOptions) -> float:
    """The share of its peak that a source loses at the edge of an image of this half width, in radians.

    A baseline of b wavelengths keeps sinc(b r f) of a source r radians from the phase centre, where f is the channel's
    fractional width and the Earth's turn in one integration, added in quadrature. On average half of b^2 lies in the
    direction that counts. Weights other than natural favour long baselines, about in proportion to their length.
    """
    is_natural = weighting.scheme == "natural" or (weighting.scheme == "briggs" and weighting.robust >= 1)
    lost = total = 0.0
    for one in sets:
        observation = one.observation
        offset = np.hypot(*observation.centre.lmn(observation.phase_centre)[:2])
        fraction = max(float((window.widths / window.frequencies[-1]).max()) for window in observation.windows)
        spread = min(half_width + offset, 1) * math.hypot(fraction, _EARTH_ROTATION * one.interval) / math.sqrt(2)
        lengths = _baseline_lengths(one)
        weights = np.ones_like(lengths) if is_natural else lengths
        weights = weights * np.exp(-((np.pi * (weighting.taper or 0) * lengths) ** 2) / math.log(16))
        lost += one.samples * np.mean(weights * (1 - np.sinc(np.minimum(lengths * spread, 1))))
        total += one.samples * np.mean(weights)
    return float(lost / total) if total else 0.0


def _baseline_lengths(described: Description) -> np.ndarray:
    """In wavelengths, from the antennas' positions; the longest alone where those are not known."""
    observation = described.observation
    positions = observation.antenna_positions[observation.antennas_used]
    positions = positions[:: len(positions) // _MOST_ANTENNAS + 1]
    metres = np.linalg.norm(positions[:, None] - positions, axis=-1)
    metres = metres[(metres > 0) & (metres <= 1.01 * described.longest_baseline)]
    if not len(metres):
        return np.array([described.longest_uv])
    return metres * described.longest_uv / metres.max()

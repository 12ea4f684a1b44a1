"""Where a run's data are cut into the planes of a cube, or into intervals of time.

A slice holds the channels or times from its lower edge up to but not including its upper one.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from facetflow.stages.core.formats.measurement_set import MeasurementSet
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, unit_vectors
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.products.observed import phase_centre_j2000
from facetflow.stages.core.products.visibilities import Observation, Window
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.planning.findings import TIME_SLACK

_MOST_PLANES_PER_FILLED = 2  # beyond this a cube is mostly the gaps between its windows
_NOTABLE_OVERHANG = 0.1  # of a plane's width
_EARTH_ROTATION = 7.292e-5  # rad/s


def slice_edges(image: ImageOptions, observations: Sequence[Observation]) -> list[list[float]]:
    """Empty for a run that makes one image."""
    if image.is_cube and image.intervals:
        raise InputError(
            "image.mode is cube and image.intervals is set, but a run is cut either in frequency or in time. "
            "For a cube of each interval, list them under `fields`, each with its data.time_range or data.scans."
        )
    if image.is_cube:
        return _planes(observations, image.channels_per_plane)
    if not image.intervals:
        return []
    spans = _scans(observations) if image.intervals == "scan" else _equal_parts(observations, int(image.intervals))
    return [[float(first) - TIME_SLACK, float(last) + TIME_SLACK] for first, last in spans]


def _planes(observations: Sequence[Observation], channels_per_plane: int) -> list[list[float]]:
    """A FITS axis is linear, so the planes are of one width, which follows from the widest channels."""
    frames = {one.spectral_frame: one.path for one in observations}
    if len(frames) > 1:
        found = " and ".join(f"{frame} in {path}" for frame, path in frames.items())
        raise InputError(f"A cube has one frequency frame, but the data have {found}. Regrid them to one frame first.")
    windows = [window for one in observations for window in one.windows]
    centres = np.concatenate([window.frequencies for window in windows])
    widths = np.concatenate([np.full(len(window.frequencies), _spacing(window)) for window in windows])
    low, width = float((centres - widths / 2).min()), float(widths.max()) * channels_per_plane
    place = (centres - low) / width
    count, filled = int(place.max()) + 1, len(np.unique(place.astype(int)))
    if count > _MOST_PLANES_PER_FILLED * filled:
        raise InputError(
            f"A cube from {centres.min() / 1e6:.7g} to {centres.max() / 1e6:.7g} MHz would have {count:,} planes, of "
            f"which only {filled:,} hold a channel. Choose neighbouring channels with data.windows or "
            "data.frequency_range, or make a cube of each window with `fields`."
        )
    if (overhang := float((abs(place % 1 - 0.5) + widths / width / 2 - 0.5).max())) > _NOTABLE_OVERHANG:
        log.warn(
            f"The channels are not on one regular grid, so some reach {overhang:.0%} of a plane's width into the next "
            "plane. Each goes whole to the plane that holds its centre. For exact frequencies, regrid the data first."
        )
    _warn_of_doppler_drift(observations, SPEED_OF_LIGHT * width / centres.mean())
    return [[low + plane * width, low + (plane + 1) * width] for plane in range(count)]


def _spacing(window: Window) -> float:
    """From end to end where there is a gap, so that rounding in one step does not add up over thousands."""
    steps = np.diff(np.unique(window.frequencies))
    if not len(steps):
        return max(float(window.widths[0]), 1.0)
    return float(steps.sum() / max(1, round(steps.sum() / np.sort(steps)[(len(steps) - 1) // 2])))


def _warn_of_doppler_drift(observations: Sequence[Observation], plane_speed: float) -> None:
    if observations[0].spectral_frame != "TOPOCENT":
        return
    if (drift := float(np.ptp(np.concatenate([_speeds(one) for one in observations])))) > plane_speed:
        log.warn(
            f"The frequencies are topocentric, and the Earth's motion shifts a line by {drift / 1e3:.3g} km/s during "
            f"the observation, which is {drift / plane_speed:.1f} planes. Regrid the data to LSRK or BARY first, "
            "as with CASA's mstransform, or raise image.channels_per_plane."
        )


def _speeds(observation: Observation) -> np.ndarray:
    """Of the array towards its phase centre, in m/s relative to the barycentre, at some of its times."""
    import erfa

    days = observation.times[np.linspace(0, len(observation.times) - 1, 50).astype(int)] / 86400
    orbit = erfa.ufunc.epv00(erfa.DJM0, days)[1]["v"] * erfa.DAU / 86400
    x, y, _ = observation.antenna_positions[min(observation.antennas_used, default=0)]
    spin = 1j * _EARTH_ROTATION * complex(x, y) * np.exp(1j * erfa.era00(erfa.DJM0, days))
    velocity = orbit + np.stack([spin.real, spin.imag, 0 * days], 1)
    return velocity @ unit_vectors(phase_centre_j2000(observation))


def _equal_parts(observations: Sequence[Observation], count: int) -> list[list[float]]:
    """Of n integrations, part k takes those numbered floor(k n / count) up to floor((k + 1) n / count)."""
    integrations = _merged([[time, time] for one in observations for time in one.times.tolist()])
    if count > len(integrations):
        raise InputError(
            f"image.intervals is {count}, but the selected data have only {len(integrations)} integrations. Lower it."
        )
    starts = [part * len(integrations) // count for part in range(count + 1)]
    return [[integrations[first][0], integrations[end - 1][1]] for first, end in pairwise(starts)]


def _scans(observations: Sequence[Observation]) -> list[list[float]]:
    """In order of time. Sets that were observed together share their scans; those of two nights never do."""
    spans = []
    for observation in observations:
        own: dict[int, list[float]] = {}
        with MeasurementSet(observation.path) as ms:
            if "SCAN_NUMBER" not in ms.columns:
                raise InputError(f"image.intervals is scan, but {ms.path} has no SCAN_NUMBER. Give a number instead.")
            for times, scans in zip(ms.chunks("TIME"), ms.chunks("SCAN_NUMBER")):
                selected = np.isin(times, observation.times)
                for scan in np.unique(scans[selected]).tolist():
                    during = times[selected & (scans == scan)]
                    first, last = own.get(scan, [math.inf, -math.inf])
                    own[scan] = [min(first, during.min()), max(last, during.max())]
        spans += _in_turn(own)
    return _merged(spans)


def _in_turn(scans: dict[int, list[float]]) -> list[list[float]]:
    ordered = sorted(scans.values())
    if len(_merged(ordered)) < len(ordered):
        log.warn("Some scans overlap in time, as when a joined set repeats its scan numbers. They form one interval.")
    return ordered


def _merged(spans: Sequence[list[float]]) -> list[list[float]]:
    merged: list[list[float]] = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1] + 2 * TIME_SLACK:
            merged[-1][1] = max(merged[-1][1], last)
        else:
            merged.append([first, last])
    return merged

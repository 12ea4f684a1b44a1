"""What the dishes that are given by a formula have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.beams.pointing import pointing_of, warn_of_delay_centre
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_FREQUENCY_STEP = 0.002  # in log(frequency); at half power, a beam is then within 0.15% of its value in the middle
_BAND_SLACK = 0.01  # a correlator's last channels, or a Doppler shift, pass a receiver's nominal edge by up to this


class Dish(Beam):
    """Its model holds in the main lobe, down to the power `lowest`."""

    KEYS: ClassVar[tuple[str, ...]] = ("pointing",)
    lowest = 0.02  # above the first sidelobe, which depends on the feed legs and the illumination
    _least_voltage = 0.0

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        super().__init__(options, observation)
        self.pointing = pointing_of(options, observation)
        self.patterns = np.zeros(len(observation.antenna_names), int)
        warn_of_delay_centre(options, observation)

    @abstractmethod
    def voltage(self, lmn: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        """As `response`, but real, for direction cosines about the pointing. Axes may have length 1."""

    @property
    def is_steady(self) -> bool:
        return not self.patterns.any()

    def response(
        self, directions: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray
    ) -> np.ndarray:
        lmn = directions @ Direction(*self.pointing).axes.T
        values = self.voltage(lmn, times, frequencies, patterns)
        values[lmn[:, 2] <= 0] = 0
        if self._least_voltage:
            values = np.maximum(np.abs(values), self._least_voltage)
        shape = len(directions), len(times), len(frequencies), len(patterns), values.shape[-1]
        return np.broadcast_to(values, shape).astype(np.complex64)

    def without_nulls(self) -> Self:
        filled = copy(self)
        filled._least_voltage = self.lowest**0.5
        return filled

    def time_steps(self, times: np.ndarray) -> np.ndarray:
        return np.zeros(len(times) - 1)

    def frequency_steps(self, frequencies: np.ndarray) -> np.ndarray:
        return np.diff(np.log(frequencies)) / _FREQUENCY_STEP

    def warn_of_sources(self, directions: np.ndarray) -> None:
        radii = np.arccos(np.clip(directions @ Direction(*self.pointing).axes[2], -1, 1))
        if (radii > self.reach).any():
            log.warn(
                f"Sources off the image lie up to {np.degrees(radii.max()):.3g} degrees from the pointing centre, and "
                f"the beam's model holds to {np.degrees(self.reach):.3g}. Their true fluxes and their apparent ones "
                "are related only roughly."
            )


def outside_bands(frequencies: np.ndarray, bands: Sequence[tuple[float, float]]) -> np.ndarray:
    """Those that lie in none of the bands, which are given in MHz."""
    low, high = 1e6 * np.transpose(bands)[:, :, None]
    return frequencies[((frequencies < low * (1 - _BAND_SLACK)) | (frequencies > high * (1 + _BAND_SLACK))).all(0)]


def require_bands(observation: Observation, model: str, bands: Sequence[tuple[float, float]]) -> None:
    channels = channel_frequencies(observation)
    if len(beyond := outside_bands(channels, bands) / 1e6):
        covered = ", ".join(f"{low:g}-{high:g}" for low, high in bands)
        span = " to ".join(dict.fromkeys(f"{end:.6g}" for end in beyond[[0, -1]]))
        leave_out = (
            "Leave them out with data.channels or data.windows, or set" if len(beyond) < len(channels) else "Set"
        )
        raise InputError(
            f"{observation.path} has channels at {span} MHz, but the beam {model} holds only for {covered} MHz. "
            f"{leave_out} beam.model to airy, polynomial or fits."
        )


def dish_diameters(observation: Observation) -> np.ndarray:
    """Metres, for each antenna used. NaN where the ANTENNA table does not say."""
    from facetflow.stages.core.formats.measurement_set import MeasurementSet

    diameters = np.full(len(observation.antenna_names), np.nan)
    if Path(observation.path).exists():
        with MeasurementSet(observation.path) as ms:
            if "DISH_DIAMETER" in (table := ms.subtable("ANTENNA")).colnames():
                diameters[:] = table.getcol("DISH_DIAMETER")
    return np.where((diameters > 0) & np.isfinite(diameters), diameters, np.nan)[observation.antennas_used]

"""MeerKAT's beam, from the observatory's katbeam: an elliptical, squinted pattern for each feed, with no leakage.

The patterns turn on the sky with the parallactic angle, as in `beams/fits.py`. The feed X is katbeam's H, and Y its V.
"""

from dataclasses import dataclass

import numpy as np
from katbeam import JimBeam
from katbeam.jimbeam import KNOWN_MODELS

from facetflow.stages.core.beams.dishes.dish import Dish, outside_bands, require_bands
from facetflow.stages.core.beams.earth import parallactic_angles, require_on_earth, zeniths
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_BANDS = {"L": (856, 1712), "UHF": (544, 1088), "S": (1750, 3500)}  # MHz; the first that holds the data is taken
_FIRST_NULL = 1.5 / 1.18896478  # in half-power widths
_ANGLE_STEP = np.radians(3)  # the pattern is within 5% of round, so at half power it then changes by under 0.2%


@dataclass(frozen=True)
class _Receiver:
    name: str
    model: JimBeam

    def hands(self, x: np.ndarray, y: np.ndarray, frequency: float) -> np.ndarray:
        """(..., 2) for offsets in degrees. Beyond the ends of katbeam's table the pattern scales with wavelength."""
        known = np.clip(frequency / 1e6, *self.model.freqMHzlist[[0, -1]])
        scale = frequency / 1e6 / known
        return np.stack([hand(x * scale, y * scale, known) for hand in (self.model.HH, self.model.VV)], -1)


class MeerkatBeam(Dish):
    KEYS = (*Dish.KEYS, "receiver", "rotation", "angle_step", "feed_angle", "swap_feeds")
    MEAN_SAMPLING = 16, 16, 0.02

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        super().__init__(options, observation)
        if observation.feeds != "linear":
            raise InputError(
                f"{observation.path} has circular feeds, but MeerKAT's are linear. Set beam.model to airy."
            )
        self._receiver = self._choose_receiver()
        self.details = f"katbeam, {self._receiver.name} band"
        table, lowest_channel = self._receiver.model, channel_frequencies(observation)[0] / 1e6
        self.reach = float(np.radians(_FIRST_NULL * (table.fwhmlist * table.freqMHzlist).max() / lowest_channel))
        self._turns = {"parallactic": 1, "reversed": -1}.get(options.rotation, 0)
        positions = observation.antenna_positions[observation.antennas_used]
        if self._turns:
            require_on_earth(positions, observation.path)
        self._vertical = zeniths(positions[:1])

    def _choose_receiver(self) -> _Receiver:
        path, channels = self.observation.path, channel_frequencies(self.observation)
        bands = {name: _BANDS[name] for name in ([self.options.receiver] if self.options.receiver else _BANDS)}
        require_bands(self.observation, "meerkat", list(bands.values()))
        fitting = [name for name, band in bands.items() if not len(outside_bands(channels, [band]))]
        if not fitting:
            raise InputError(f"{path} has channels of several MeerKAT receivers. Split it, or choose data.windows.")
        if (model := f"MKAT-AA-{fitting[0]}-JIM-2020") not in KNOWN_MODELS:
            raise InputError(
                f"{path} is of MeerKAT's {fitting[0]} band, which the installed katbeam lacks. Install katbeam from "
                "its repository, or set beam.model to airy, polynomial or fits."
            )
        if len(fitting) > 1:
            log.warn(
                f"The channels of {path} suit both of MeerKAT's {' and '.join(fitting)} receivers, whose beams differ "
                f"by about 4% in width. That of {fitting[0]} is used. Set beam.receiver to confirm or change."
            )
        return _Receiver(fitting[0], JimBeam(model))

    @property
    def is_steady(self) -> bool:
        return False

    def _angles(self, times: np.ndarray) -> np.ndarray:
        turned = self._turns * parallactic_angles(self._vertical, times, Direction(*self.pointing))[:, 0]
        return turned + (0 if self.options.rotation == "equatorial" else self.options.feed_angle)

    def voltage(self, lmn: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        (l, m), angles = np.degrees(lmn.T[:2, :, None]), self._angles(times)
        x, y = m * np.sin(angles) - l * np.cos(angles), l * np.sin(angles) + m * np.cos(angles)  # azimuth, elevation
        hands = np.stack([self._receiver.hands(x, y, frequency) for frequency in frequencies], 2)
        return hands[:, :, :, None, :: -1 if self.options.swap_feeds else 1]

    def time_steps(self, times: np.ndarray) -> np.ndarray:
        turn = np.abs(np.diff(np.unwrap(self._angles(times)))) / (self.options.angle_step or _ANGLE_STEP)
        return np.maximum(turn, np.diff(times) / (self.options.time_step or np.inf))

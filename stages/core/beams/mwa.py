"""The beam of an MWA tile, from everybeam and the observatory's file of embedded element patterns.

everybeam gives the response to fields along the zenith angle and the azimuth. Those are turned here to north and east,
by the parallactic angle q of each direction:

    zenith angle = -(cos q, sin q),    azimuth = (sin q, -cos q)
"""

import os
from pathlib import Path

import numpy as np

from facetflow.stages.core.beams.earth import to_terrestrial, zeniths
from facetflow.stages.core.beams.everybeam_telescope import load_telescope
from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.beams.pointing import pointing_of
from facetflow.stages.core.maths import matrices
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies, has_cross_hands
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError

_FILE_NAME = "mwa_full_embedded_element_pattern.h5"
_TIME_STEP = 30.0  # seconds; the sky drifts through the beam, which does not track it
_FREQUENCY_STEP = 1.28e6  # Hz, as in the file


class MwaBeam(Beam):
    """All tiles are alike, with no dead dipole."""

    KEYS = ("files",)
    MEAN_SAMPLING = 12, 4, 0.04
    HOLDS_PYTHONS_LOCK = True

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        super().__init__(options, observation)
        path, files = Path(observation.path), self.files(options, observation)
        if not (path / "MWA_TILE_POINTING").is_dir():
            raise InputError(
                f"beam.model is mwa, but {path} has no table MWA_TILE_POINTING to give its tiles' delays. "
                "Write it with Birli or Cotter, or choose another beam model."
            )
        if len(files) != 1 or not files[0].is_file():
            found = f"{', '.join(map(str, files))} is not one file" if files else "none is given"
            raise InputError(
                f"The beam mwa needs the observatory's {_FILE_NAME}, but {found}. Give its path in beam.files, or in "
                "the variable MWA_BEAM_FILE."
            )
        if not has_cross_hands(observation) and options.normalize != "centre":
            raise InputError(
                f"The MWA's beam mixes the two feeds, but {path} has no cross hands. Set beam.normalize to centre."
            )
        self.pointing = pointing_of(options, observation)
        self.patterns = np.zeros(len(observation.antenna_names), int)
        self._vertical = zeniths(observation.antenna_positions[observation.antennas_used]).mean(0)
        first = observation.times[0], 0, channel_frequencies(observation)[0], self._vertical
        self._telescope = load_telescope(
            path,
            "mwa",
            lambda telescope: telescope.station_response(*first),
            f"Check its MWA tables, and that {files[0]} is whole.",
            coeff_path=str(files[0].absolute()),
        )

    @classmethod
    def files(cls, options: BeamOptions, observation: Observation) -> list[Path]:
        return [Path(name) for name in options.files or [os.environ.get("MWA_BEAM_FILE")] if name]

    def response(
        self, directions: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray
    ) -> np.ndarray:
        east = np.cross([0, 0, 1], directions)
        north = np.cross(directions, east)
        response = np.zeros((len(directions), len(times), len(frequencies), 1, 4), np.complex64)
        for slot, (time, turn) in enumerate(zip(times, to_terrestrial(times))):
            zenith, terrestrial = self._vertical @ turn, directions @ turn.T
            for channel, frequency in enumerate(frequencies):  # everybeam keeps the modes of its latest frequency
                for number in np.flatnonzero(directions @ zenith > 0):
                    jones = self._telescope.station_response(time, 0, frequency, terrestrial[number])
                    response[number, slot, channel, 0] = jones.ravel()
            angle = np.arctan2(east @ zenith, north @ zenith)
            to_sky = np.stack([-np.cos(angle), -np.sin(angle), np.sin(angle), -np.cos(angle)], -1)
            response[:, slot] = matrices.multiply(response[:, slot], to_sky[:, None, None])
        return response

    def time_steps(self, times: np.ndarray) -> np.ndarray:
        return np.diff(times) / (self.options.time_step or _TIME_STEP)

    def frequency_steps(self, frequencies: np.ndarray) -> np.ndarray:
        return np.diff(frequencies) / _FREQUENCY_STEP

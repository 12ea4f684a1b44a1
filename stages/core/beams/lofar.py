"""The station beams of LOFAR and SKA-Low, from the everybeam library."""

from pathlib import Path

import numpy as np

from facetflow.stages.core.beams.earth import to_terrestrial
from facetflow.stages.core.beams.everybeam_telescope import COEFFICIENTS, load_telescope
from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.formats.measurement_set import MeasurementSet
from facetflow.stages.core.maths.geometry import Direction, convert_frame, unit_vectors
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import has_cross_hands
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_TIME_STEP = 240.0  # seconds
_FREQUENCY_STEP = 0.01


class LofarBeam(Beam):
    """The full response is the array factor times that of an element. Every station is a pattern."""

    KEYS = ("mode",)
    MEAN_SAMPLING = 8, 8, 0.04
    HOLDS_PYTHONS_LOCK = True
    _NAME, _STATION_TABLE = "LOFAR", "LOFAR_ANTENNA_FIELD"

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        super().__init__(options, observation)
        path = Path(observation.path)
        with MeasurementSet(path) as ms:
            if not (path / self._STATION_TABLE).is_dir():
                raise InputError(
                    f"beam.model is {options.model}, but {path} (telescope {observation.telescope or 'unknown'}) has "
                    f"no table {self._STATION_TABLE} to describe its stations. Choose another beam model."
                )
            has_tiles = "LOFAR_TILE_BEAM_DIR" in ms.subtable("FIELD").colnames()
            self.pointing = _j2000(ms.direction("DELAY_DIR", observation.field))
            tile = _j2000(ms.direction("LOFAR_TILE_BEAM_DIR" if has_tiles else "DELAY_DIR", observation.field))
            applied = ms.applied_beam(observation.column)
        self._steering = unit_vectors([self.pointing, tile])
        self._removed = _common_part(applied.mode, options.mode)
        if self._removed and applied.direction and options.normalize == "auto":
            self._removed_at = unit_vectors(_j2000(applied.direction))[None]
            log.note(beam_already_applied=self._removed)
        elif self._removed and options.normalize == "none":
            log.warn(
                f"Column {observation.column} of {path} is already corrected for the beam ({applied.mode}), and "
                "`beam.normalize: none` applies it again."
            )
        element_is_raw = options.normalize != "centre" and (
            options.normalize == "none" or self._removed not in ("full", "element")
        )
        if options.mode != "array_factor" and element_is_raw and not has_cross_hands(observation):
            raise InputError(
                f"The {self._NAME} element beam mixes the two feeds, but {path} has no cross hands. "
                "Set beam.mode to array_factor, or beam.normalize to centre."
            )
        self._stations = np.asarray(observation.antennas_used, np.uint64)
        self.patterns = np.zeros(len(observation.antenna_names), int)
        self.patterns[observation.antennas_used] = np.arange(len(self._stations))
        self._telescope = load_telescope(
            path,
            options.model,
            lambda telescope: telescope.station_response(observation.times[0], 0, 1e8),
            f"Check its {self._NAME} tables, and that EVERYBEAM_DATADIR is a folder that holds {COEFFICIENTS}.",
        )

    def response(
        self, directions: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray
    ) -> np.ndarray:
        return self._evaluate(self.options.mode, directions, times, frequencies, patterns)

    def applied(self, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray) -> np.ndarray | None:
        return self._evaluate(self._removed, self._removed_at, times, frequencies, patterns) if self._removed else None

    def time_steps(self, times: np.ndarray) -> np.ndarray:
        return np.diff(times) / (self.options.time_step or _TIME_STEP)

    def frequency_steps(self, frequencies: np.ndarray) -> np.ndarray:
        return np.diff(np.log(frequencies)) / _FREQUENCY_STEP

    def _evaluate(
        self, mode: str, directions: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray
    ) -> np.ndarray:
        stations, frequencies = self._stations[patterns], np.ascontiguousarray(frequencies, float)
        shape = len(stations), len(frequencies), 2, 2
        response = np.empty((len(directions), len(times), *shape), np.complex64)
        for slot, (time, turn) in enumerate(zip(times, to_terrestrial(times))):
            steering, moment = self._steering @ turn.T, np.array([time])
            for number, direction in enumerate(directions @ turn.T):
                if mode == "array_factor":
                    jones = self._telescope.array_factor(time, stations, frequencies, direction, *steering)
                else:
                    # Steered at the direction itself, the array factor is 1 and leaves the element's response.
                    towards = (direction, direction) if mode == "element" else steering
                    jones = self._telescope.station_response(moment, stations, frequencies, direction, *towards)
                response[number, slot] = jones.reshape(shape)
        values = response.reshape(*response.shape[:4], 4).swapaxes(2, 3)
        return values[..., ::3] if mode == "array_factor" else values


class SkaLowBeam(LofarBeam):
    """For sets in the form that OSKAR writes. The element is everybeam's default, a dipole."""

    _NAME, _STATION_TABLE = "SKA-Low", "PHASED_ARRAY"


def _j2000(direction: Direction) -> np.ndarray:
    return convert_frame([direction.ra, direction.dec], direction.frame, "J2000")


def _common_part(applied: str, mode: str) -> str | None:
    """The part of the response `mode` that a correction for `applied` has taken out."""
    if applied in ("full", mode):
        return mode
    return applied if mode == "full" and applied != "none" else None

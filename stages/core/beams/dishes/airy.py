"""An evenly lit, unblocked aperture of diameter D: the voltage is 2 J1(x) / x, with x = pi D sin(radius) / lambda."""

import numpy as np

from facetflow.stages.core.beams.dishes.dish import Dish, dish_diameters, require_bands
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError

_FIRST_NULL = 1.2197  # lambda / D
_ALMA_DIAMETERS = {12: 10.7, 7: 6.25}  # the evenly lit dishes that have the same beams, as in NRAO's CASA
_ALMA_BANDS = [(31_000, 950_000)]  # MHz
_SKA_MID_BANDS = [(350, 15_400)]
_SKA_DISH, _MEERKAT_DISH = 15.0, 13.5


class AiryBeam(Dish):
    """Each diameter is a pattern."""

    KEYS = (*Dish.KEYS, "diameter")

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        super().__init__(options, observation)
        given = np.full(len(observation.antennas_used), options.diameter) if options.diameter else self._own_diameters()
        self._diameters, self.patterns[observation.antennas_used] = np.unique(given.round(2), return_inverse=True)
        wavelength = SPEED_OF_LIGHT / channel_frequencies(observation)[0]
        self.reach = float(np.arcsin(min(_FIRST_NULL * wavelength / self._diameters[0], 1)))
        self.details = f"Airy pattern of {' and '.join(f'{diameter:g} m' for diameter in self._diameters)}"

    def _own_diameters(self) -> np.ndarray:
        if (unknown := np.isnan(diameters := dish_diameters(self.observation))).any():
            name = self.observation.antenna_names[self.observation.antennas_used[unknown.argmax()]]
            raise InputError(f"{self.observation.path} gives no DISH_DIAMETER for antenna {name}. Set beam.diameter.")
        return diameters

    def voltage(self, lmn: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        from scipy.special import j1

        apertures = np.outer(frequencies / SPEED_OF_LIGHT, self._diameters[patterns])
        x = np.maximum(np.pi * np.hypot(*lmn.T[:2])[:, None, None] * apertures, 1e-9)
        return (2 * j1(x) / x)[:, None, :, :, None]


class AlmaBeam(AiryBeam):
    def _own_diameters(self) -> np.ndarray:
        require_bands(self.observation, "alma", _ALMA_BANDS)
        nominal = super()._own_diameters().round().tolist()
        if odd := set(nominal) - _ALMA_DIAMETERS.keys():
            raise InputError(
                f"{self.observation.path} has dishes of {min(odd):g} m, but ALMA's are of 12 and 7 m. "
                "Set beam.model to airy."
            )
        return np.array([_ALMA_DIAMETERS[diameter] for diameter in nominal])


class SkaMidBeam(AiryBeam):
    """The array includes MeerKAT's smaller dishes."""

    def _own_diameters(self) -> np.ndarray:
        require_bands(self.observation, "ska_mid", _SKA_MID_BANDS)
        return np.where(np.isclose(dish_diameters(self.observation), _MEERKAT_DISH, atol=0.5), _MEERKAT_DISH, _SKA_DISH)

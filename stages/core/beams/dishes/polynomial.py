"""Round beams whose power, or its inverse, is a polynomial in x, the radius in arcmin times the frequency in GHz:

    1 + a x^2 / 1e3 + b x^4 / 1e7 + c x^6 / 1e10 + d x^8 / 1e13 + e x^10 / 1e16

as in the AIPS adverb PBPARM. A fit is used until its power falls to the level for which it holds, or stops falling.
From there the power goes as x^-3, like the envelope of an aperture's sidelobes, so that a source there still has a
response through which it can be subtracted.
"""

from collections.abc import Sequence
from functools import cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import Polynomial

from facetflow.stages.core.beams.dishes import polynomial_fits as fits
from facetflow.stages.core.beams.dishes.dish import Dish, outside_bands, require_bands
from facetflow.stages.core.beams.dishes.polynomial_fits import Receiver
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_SCALES = np.array([1e3, 1e7, 1e10, 1e13, 1e16])
_ARCMIN_GHZ = 60 * 180 / np.pi / 1e9  # x, for a radian and a hertz
_OLD_VLA_ENDED = 55207 * 86400.0  # 11 January 2010, in MJD seconds
_UGMRT_BEGAN = 57388 * 86400.0  # 2016


class _Profile:
    """One fit, as a function of x^2."""

    def __init__(self, coefficients: Sequence[float], inverse: bool, lowest: float) -> None:
        self._polynomial = Polynomial([1, *(np.array(coefficients) / _SCALES[: len(coefficients)])]).trim()
        self._exponent = -1 if inverse else 1
        roots = np.concatenate([(self._polynomial - lowest**self._exponent).roots(), self._polynomial.deriv().roots()])
        self.end = min((root.real for root in roots if root.real > 0 and not root.imag), default=0.0)

    def power(self, x_squared: np.ndarray) -> np.ndarray:
        inside = np.minimum(x_squared, self.end)
        return self._polynomial(inside) ** self._exponent * (self.end / np.maximum(x_squared, self.end)) ** 1.5


_profile = cache(_Profile)


class PolynomialBeam(Dish):
    """Between a receiver's fits the power is interpolated linearly in frequency, at constant x."""

    KEYS: ClassVar[tuple[str, ...]] = (*Dish.KEYS, "coefficients")

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        super().__init__(options, observation)
        channels, (receivers, self.details) = channel_frequencies(observation), self._receivers()
        require_bands(observation, options.model, [receiver.band for receiver in receivers])
        self._used = [receivers[index] for index in np.unique(_nearest(receivers, channels))]
        profiles = [self._profile(receiver, known) for receiver in self._used for known in receiver.fits]
        self.lowest = max(float(profile.power(np.array(profile.end))) for profile in profiles)
        self.reach = max(profile.end for profile in profiles) ** 0.5 / _ARCMIN_GHZ / channels[0]

    def _receivers(self) -> tuple[Sequence[Receiver], str]:
        """And what to call them."""
        if not (coefficients := self.options.coefficients):
            raise InputError(
                "beam.model is polynomial, which needs beam.coefficients, such as [-1.343, 6.579, -1.186]."
            )
        receiver, listed = Receiver((0, np.inf), {0: coefficients}), ", ".join(f"{one:g}" for one in coefficients)
        profile = self._profile(receiver, 0)
        if not profile.end or profile.power(np.array(profile.end)) > 0.5:
            raise InputError(
                f"beam.coefficients: with {listed} the power does not fall steadily to a half. Give a, b, c... of "
                "1 + a x^2/1e3 + b x^4/1e7 + c x^6/1e10 + d x^8/1e13 + e x^10/1e16, for x in arcmin times GHz."
            )
        return [receiver], f"coefficients {listed}"

    @staticmethod
    def _profile(receiver: Receiver, megahertz: float) -> _Profile:
        return _profile(receiver.fits[megahertz], receiver.inverse, receiver.lowest)

    def voltage(self, lmn: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        x_squared = np.square(np.outer(np.arctan2(np.hypot(*lmn.T[:2]), lmn[:, 2]), frequencies * _ARCMIN_GHZ))
        power, nearest = np.zeros(x_squared.shape), _nearest(self._used, frequencies)
        for index, receiver in enumerate(self._used):
            known = list(receiver.fits)
            for megahertz, alone in zip(known, np.eye(len(known))):
                share = np.interp(frequencies / 1e6, known, alone) * (nearest == index)
                if (chosen := share > 0).any():
                    power[:, chosen] += share[chosen] * self._profile(receiver, megahertz).power(x_squared[:, chosen])
        return np.sqrt(power)[:, None, :, None, None]


def _nearest(receivers: Sequence[Receiver], frequencies: np.ndarray) -> np.ndarray:
    low, high = 1e6 * np.transpose([receiver.band for receiver in receivers])[:, :, None]
    return np.maximum(np.maximum(low - frequencies, frequencies - high), 0).argmin(0)


class VlaBeam(PolynomialBeam):
    KEYS = Dish.KEYS

    def _receivers(self) -> tuple[Sequence[Receiver], str]:
        observation = self.observation
        is_old = observation.telescope.strip().upper() == "VLA" and observation.times[0] < _OLD_VLA_ENDED
        if is_old and not len(outside_bands(channel_frequencies(observation), [one.band for one in fits.OLD_VLA])):
            return fits.OLD_VLA, "polynomials of the VLA before 2010"
        return fits.VLA, "polynomials of EVLA Memo 195"


class GmrtBeam(PolynomialBeam):
    KEYS = Dish.KEYS

    def _receivers(self) -> tuple[Sequence[Receiver], str]:
        if self.observation.telescope.strip().upper() == "GMRT" and self.observation.times[0] < _UGMRT_BEGAN:
            log.warn(
                f"{self.observation.path} was observed before 2016, but the beam gmrt is that of the upgraded feeds. "
                "For the older ones, set beam.model to polynomial and give their coefficients."
            )
        return fits.GMRT, "polynomials of the upgraded GMRT"


class AtcaBeam(PolynomialBeam):
    KEYS = Dish.KEYS

    def _receivers(self) -> tuple[Sequence[Receiver], str]:
        return fits.ATCA, "inverse polynomials of the ATCA"

"""Beams given as FITS cubes, which turn on the sky with the parallactic angle q. The conventions are DDFacet's.

    E(l, m) = P(q + feed_angle) x cube(l cos chi - m sin chi, l sin chi + m cos chi) x F,    chi = +-q + feed_angle

(l, m) are direction cosines about the pointing centre. P turns the polarisation if `feed_rotation` is set, and F
exchanges the columns if `flip_hands` is.
"""

from pathlib import Path

import numpy as np

from facetflow.stages.core.beams.earth import parallactic_angles, require_on_earth, zeniths
from facetflow.stages.core.beams.fits_cube import read_cube
from facetflow.stages.core.beams.fits_names import cube_paths, json_files, patterns_by_antenna, warn_of_idle_rules
from facetflow.stages.core.beams.fits_pattern import Pattern
from facetflow.stages.core.beams.model import Beam
from facetflow.stages.core.beams.pointing import pointing_of, warn_of_delay_centre
from facetflow.stages.core.maths import matrices
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.products.observed import channel_frequencies, has_cross_hands
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_ANGLE_STEP = np.radians(1)
_TIME_STEP = 3600.0  # seconds; keeps a cell from spanning a gap after which the angle happens to be the same
_MOST_FREQUENCIES = 256
_ONE_SITE = np.radians(0.25)  # antennas whose verticals are this close share a parallactic angle
_FAR_OUT_OF_BAND = 0.02  # in log(frequency); scaling the end plane is harmless within that
_FIXED = ("none", "equatorial")  # the values of `rotation` under which nothing turns with time
_TURNING_MOUNTS = {"alt-az", "altaz", "alt_az", "az-el", "azel", ""}
_USUAL_PEAK = 0.7, 1.4  # of the voltage at the pointing centre; squint and ripple stay within that


class FitsBeam(Beam):
    """A pattern is one type of antenna at one site."""

    KEYS = (
        *("files", "antenna_types", "l_axis", "m_axis", "pointing", "rotation", "angle_step"),
        *("feed_angle", "feed_rotation", "feeds", "swap_feeds", "flip_hands"),
    )

    def __init__(self, options: BeamOptions, observation: Observation) -> None:
        super().__init__(options, observation)
        self.pointing = pointing_of(options, observation)
        self._target = Direction(*self.pointing)
        if missing := [str(path) for path in self.files(options, observation) if not path.is_file()]:
            raise InputError("\n".join(f"The beam file {path} does not exist. Check beam.files." for path in missing))
        choices = _choices(options, observation)
        types = list(dict.fromkeys(choices))
        self._types = [self._best_pattern(patterns) for patterns in types]
        self._verticals, sites = self._sites()
        pairs = np.stack([[types.index(own) for own in choices], sites], 1)
        self._type_and_site, own_pattern = np.unique(pairs, axis=0, return_inverse=True)
        self.patterns = np.zeros(len(observation.antenna_names), int)
        self.patterns[observation.antennas_used] = own_pattern
        if not has_cross_hands(observation) and (
            options.flip_hands or (options.feed_rotation and observation.feeds == "linear")
        ):
            raise InputError(
                f"beam.{'flip_hands' if options.flip_hands else 'feed_rotation'} mixes the two feeds, but "
                f"{observation.path} has no cross hands. Remove that key."
            )
        if Path(observation.path).is_dir():
            self._warn_of_mounts()
        warn_of_delay_centre(options, observation)
        warn_of_idle_rules(options, observation.antenna_names)

    @classmethod
    def files(cls, options: BeamOptions, observation: Observation) -> list[Path]:
        patterns = dict.fromkeys(pattern for own in _choices(options, observation) for pattern in own)
        feeds = options.feeds or observation.feeds
        return json_files(options) + [path for one in patterns for path in cube_paths(one, feeds, options.swap_feeds)]

    def response(
        self, directions: np.ndarray, times: np.ndarray, frequencies: np.ndarray, patterns: np.ndarray
    ) -> np.ndarray:
        l, m, n = (directions @ self._target.axes.T).T[:, :, None]
        parallactic = self._parallactic_angles(times)
        feed_angles = parallactic + self.options.feed_angle
        angles = (-parallactic if self.options.rotation == "reversed" else parallactic) + (
            0 if self.options.rotation == "equatorial" else self.options.feed_angle
        )
        entries = max(own.entries if own else 1 for own in self._types)
        responses = []
        for kind, site in self._type_and_site[patterns]:
            cos, sin = np.cos(angles[:, site]), np.sin(angles[:, site])
            if own := self._types[kind]:
                jones = own.sample((l * cos - m * sin).ravel(), (l * sin + m * cos).ravel(), frequencies)
                jones = jones.reshape(len(directions), len(times), len(frequencies), -1)
                jones[n[:, 0] <= 0] = 0
            else:
                jones = np.ones((len(directions), len(times), len(frequencies), 1), np.complex64)
            if jones.shape[-1] < entries:
                jones = matrices.as_full(jones) if entries == 4 else jones.repeat(2, -1)
            if self.options.flip_hands:
                jones = matrices.as_full(jones)[..., [1, 0, 3, 2]]
            if self.options.feed_rotation:
                turn = matrices.rotation(-feed_angles[:, site, None], self.observation.feeds)
                jones = matrices.multiply(turn, jones)
            responses.append(jones)
        return np.stack(responses, 3)

    def time_steps(self, times: np.ndarray) -> np.ndarray:
        turn = np.abs(np.diff(np.unwrap(self._parallactic_angles(times), axis=0), axis=0)).max(1)
        if self.options.rotation in _FIXED:
            return turn
        longest = min(self.options.time_step or _TIME_STEP, 6 * _TIME_STEP)
        return np.maximum(turn / (self.options.angle_step or _ANGLE_STEP), np.diff(times) / longest)

    def frequency_steps(self, frequencies: np.ndarray) -> np.ndarray:
        if len(frequencies) <= _MOST_FREQUENCIES:
            return np.ones(len(frequencies) - 1)
        steps = np.diff(np.log(frequencies))
        return steps / min(np.median(steps) * len(frequencies) / _MOST_FREQUENCIES, 0.01)

    def warn_of_limits(self, directions: np.ndarray) -> None:
        radius = np.hypot(*(directions @ self._target.axes[:2].T).T).max()
        for own in filter(None, self._types):
            self._warn_of_scale(own)
            grid = own.grid
            if radius > np.hypot(np.abs(grid.l).max(), np.abs(grid.m).max()) / np.sqrt(2):
                log.warn(
                    f"The facets reach {np.degrees(radius):.3g} degrees from the pointing centre, but {grid.path} "
                    f"spans only {np.degrees(grid.l[0]):.3g} to {np.degrees(grid.l[-1]):.3g}. "
                    "Its edge value is used beyond that."
                )

    def _warn_of_scale(self, pattern: Pattern) -> None:
        centre = np.zeros(1)
        peak = np.sqrt(matrices.power(pattern.sample(centre, centre, channel_frequencies(self.observation)))).max()
        if self.options.normalize != "centre" and not _USUAL_PEAK[0] < peak < _USUAL_PEAK[1]:
            log.warn(
                f"The beam of {pattern.grid.path} is {peak:.3g} at its centre, not about 1, and fluxes scale with its "
                "inverse square. Check the cubes' axes, or set beam.normalize to centre."
            )

    def _parallactic_angles(self, times: np.ndarray) -> np.ndarray:
        """(time, site), in radians; zero if the antennas do not turn on the sky."""
        if self.options.rotation in _FIXED:
            return np.zeros((len(times), 1))
        return parallactic_angles(self._verticals, times, self._target)

    def _sites(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertical of each site, and the site of each antenna used."""
        positions = self.observation.antenna_positions[self.observation.antennas_used]
        sites = np.zeros(len(positions), int)
        if self.options.rotation in _FIXED:
            return np.zeros((1, 3)), sites
        require_on_earth(positions, self.observation.path)
        verticals = zeniths(positions)
        waiting = np.ones(len(positions), bool)
        means: list[np.ndarray] = []
        while waiting.any():
            near = waiting & (verticals @ verticals[waiting.argmax()] > np.cos(_ONE_SITE))
            sites[near], waiting[near] = len(means), False
            means.append(verticals[near].mean(0))
        return np.array(means), sites

    def _best_pattern(self, patterns: tuple[str, ...]) -> Pattern | None:
        """The one that best covers the band; None for the identity."""
        band, options = channel_frequencies(self.observation)[[0, -1]], self.options
        best, least = None, np.inf
        for pattern in patterns:
            if not (paths := cube_paths(pattern, options.feeds or self.observation.feeds, options.swap_feeds)):
                return None
            own = Pattern([read_cube(path, options.l_axis, options.m_axis) for path in paths], band)
            shortfall = np.maximum(np.log(own.grid.frequencies[[0, -1]] / band) * [1, -1], 0).sum()
            if shortfall < least:
                best, least = own, shortfall
        if best and least > _FAR_OUT_OF_BAND:
            low, high = best.grid.frequencies[[0, -1]] / 1e6
            log.warn(
                f"{best.grid.path} covers {low:.6g} to {high:.6g} MHz, but the data {band[0] / 1e6:.6g} to "
                f"{band[1] / 1e6:.6g} MHz. Beyond its ends the pattern is scaled with wavelength."
            )
        return best

    def _warn_of_mounts(self) -> None:
        from facetflow.stages.core.formats.measurement_set import MeasurementSet

        path = self.observation.path
        with MeasurementSet(Path(path)) as ms:
            mounts = np.array(ms.subtable("ANTENNA").getcol("MOUNT"))[self.observation.antennas_used]
        others = sorted({mount.strip().lower() for mount in mounts} - _TURNING_MOUNTS)
        if self.options.rotation not in _FIXED and any(mount.startswith("equat") for mount in others):
            log.warn(f"{path} has equatorial mounts, whose beams do not turn on the sky. Set beam.rotation to none.")
        elif self.options.rotation not in _FIXED and others:
            log.warn(
                f"{path} has mounts of the kind {', '.join(others)}, but the beam is turned as on an alt-azimuth "
                "mount. That is right only for a pattern with circular symmetry."
            )


def _choices(options: BeamOptions, observation: Observation) -> list[tuple[str, ...]]:
    return patterns_by_antenna(options, [observation.antenna_names[row] for row in observation.antennas_used])

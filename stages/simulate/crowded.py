"""A sky like a real one: many sources anywhere between pixels, most of them near or under the noise.

Sizes are in pixels, for an image with about four to the beam. Fluxes follow from the faintest of the preset's range.
"""

from dataclasses import dataclass

import numpy as np

from facetflow.stages.simulate.presets import Preset

_COUNT_SLOPE = 0.7  # the number of sources brighter than S falls as S to the minus this
_RESOLVED_SHARE, _DOUBLE_SHARE = 0.15, 0.08
_EDGE = 4  # pixels along the edge of the image in which no source is centred
_HALO_FWHM = 28
_HALO_FLUX, _GALAXY_FLUX = 250, 4000  # times the faintest flux; the halo then peaks at a few sigma
_GALAXY_HALF_LENGTH = 28
# One side of the radio galaxy: place along and across its axis, and both FWHMs, in half-lengths; share of flux; index.
_GALAXY_SIDE = np.array(
    [
        [0.22, 0.00, 0.22, 0.04, 0.02, -0.6],  # the jet
        [0.45, 0.02, 0.20, 0.05, 0.02, -0.6],
        [0.55, -0.12, 0.55, 0.36, 0.16, -1.1],  # the lobe, older and so steeper towards the core
        [0.80, 0.04, 0.36, 0.28, 0.18, -0.9],
        [1.00, 0.06, 0.08, 0.06, 0.09, -0.6],  # the hot spot
    ]
)


@dataclass(frozen=True)
class Component:
    kind: str  # point, resolved, double, galaxy or halo
    place: complex  # pixels from the centre: north is real and east imaginary, so its argument is a position angle
    flux: float
    alpha: float
    major: float = 0.0
    minor: float = 0.0
    angle: float = 0.0


def crowded_sky(preset: Preset, directions: np.ndarray, rng: np.random.Generator) -> list[Component]:
    """The first component is the brightest compact source, a point. `directions` are places as in Component."""
    faintest, brightest = preset.flux_range_jy
    half_side = preset.size / 2 - _EDGE
    # One source is drawn from each equal step of the counts, so that every seed has some bright ones.
    rarity = (np.arange(preset.sources) + rng.random(preset.sources)) / preset.sources
    rarest = (brightest / faintest) ** -_COUNT_SLOPE
    fluxes = faintest * (rarest + rarity * (1 - rarest)) ** (-1 / _COUNT_SLOPE)
    components = []
    for number, flux in enumerate(fluxes):
        place, alpha = complex(*rng.uniform(-half_side, half_side, 2)), rng.normal(-0.75, 0.25)
        chance, angle = rng.random() if number else 1, rng.uniform(0, np.pi)
        if chance < _RESOLVED_SHARE:
            major = 2 * 6 ** rng.random()
            components.append(Component("resolved", place, flux, alpha, major, major * rng.uniform(0.3, 1), angle))
        elif chance < _RESOLVED_SHARE + _DOUBLE_SHARE:
            arm, share = rng.uniform(2, 8) * np.exp(1j * angle), rng.uniform(0.25, 0.75)
            place *= 1 - abs(arm) / half_side  # keeps both in the image
            components.append(Component("double", place + arm, share * flux, alpha))
            components.append(Component("double", place - arm, (1 - share) * flux, alpha + rng.normal(0, 0.1)))
        else:
            components.append(Component("point", place, flux, alpha))

    taken = [components[0].place]
    for _ in range(2):
        taken.append(_roomiest(preset.size / 2, directions, taken, rng))
    halo = Component(
        "halo", taken[2], _HALO_FLUX * faintest, -1.2, _HALO_FWHM, 0.75 * _HALO_FWHM, rng.uniform(0, np.pi)
    )
    return [*components, *_radio_galaxy(taken[1], _GALAXY_FLUX * faintest, rng), halo]


def _roomiest(half_side: float, directions: np.ndarray, taken: list[complex], rng: np.random.Generator) -> complex:
    """A place far from those taken, from the image's edge, and from the borders between directions.

    A component is observed through the gains of its centre, which holds for a wide one only away from those borders.
    """
    places = rng.uniform(-half_side, half_side, (200, 2)) @ [1, 1j]
    room = [half_side - np.maximum(abs(places.real), abs(places.imag)), abs(places[:, None] - taken).min(axis=1) / 2]
    if len(directions) > 1:
        nearest = np.sort(abs(places[:, None] - directions), axis=1)
        room.append((nearest[:, 1] - nearest[:, 0]) / 2)
    return complex(places[np.min(room, axis=0).argmax()])


def _radio_galaxy(centre: complex, flux: float, rng: np.random.Generator) -> list[Component]:
    """A flat-spectrum core between two unequal sides."""
    axis = rng.uniform(0, np.pi)
    components = [Component("galaxy", centre, flux * (1 - 2 * _GALAXY_SIDE[:, 4].sum()), -0.1)]
    for angle, strength in (axis, 1.2), (axis + np.pi + rng.normal(0, 0.15), 0.8):
        length = _GALAXY_HALF_LENGTH * rng.uniform(0.85, 1.15)
        for along, across, major, minor, share, alpha in _GALAXY_SIDE:
            place = centre + length * complex(along, across) * np.exp(1j * angle)
            shape = length * major, length * minor, angle % np.pi
            components.append(Component("galaxy", place, flux * share * strength, alpha, *shape))
    return components

"""Deconvolution."""

from dataclasses import dataclass
from typing import Any

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import option
from facetflow.stages.core.options.image import STOKES_LETTERS
from facetflow.stages.core.parsing.quantities import split_quantity
from facetflow.stages.core.runtime.errors import InputError


@dataclass(frozen=True)
class Threshold:
    value: float
    in_sigma: bool  # a multiple of the local noise, or else Jy/beam


_FLUX = kinds.quantity("Jy", "flux", zero=True)


def _parse_threshold(value: Any) -> Threshold:
    number, unit = split_quantity(value) or (None, "")
    if number is not None and unit.lower() in ("sigma", "\u03c3"):
        if number < 0:
            raise ValueError("it must not be negative")
        return Threshold(number, True)
    if number == 0 and not unit:
        return Threshold(0.0, False)
    if not unit:
        raise ValueError("expected a flux such as 5mJy, a multiple of the noise such as 3sigma, or auto")
    return Threshold(_FLUX.parse(value), False)


def _parse_thresholds(value: Any) -> Threshold | tuple[Threshold, ...]:
    levels = sorted(_LEVELS.parse(value), key=lambda level: level.in_sigma)
    if len(levels) != 1 and [level.in_sigma for level in levels] != [False, True]:
        raise ValueError("a list must hold one flux and one multiple of the noise, as in [5mJy, 3sigma]")
    return levels[0] if len(levels) == 1 else tuple(levels)


def _parse_masks(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, list | tuple) and None in value:
        raise ValueError("an entry of the list is empty")
    masks = tuple(dict.fromkeys(_MASKS.parse(value)))
    if not masks:
        raise ValueError("the list is empty; write none to clean everywhere")
    if "none" in masks and len(masks) > 1:
        raise ValueError("none means no mask at all, and cannot stand with others")
    return masks[0] if len(masks) == 1 else masks


_LEVEL = kinds.Kind(
    "flux, or multiple of the noise",
    {"type": ["string", "number"]},
    _parse_threshold,
    lambda threshold: f"{threshold.value!r}{'sigma' if threshold.in_sigma else 'Jy'}",
)
_LEVELS = kinds.list_of(_LEVEL)
_THRESHOLD = kinds.Kind(
    "flux, multiple of the noise, or a list of one of each",
    _LEVELS.schema,
    _parse_thresholds,
    lambda value: (_LEVELS if isinstance(value, tuple) else _LEVEL).dump(value),
)
_MASK_WORDS = ("auto", "none")
_PATH = kinds.text("auto, none, a FITS file or a DS9 region file")
_MASKS = kinds.list_of(
    kinds.Kind(
        _PATH.description,
        _PATH.schema,
        lambda value: word if (word := str(value).strip().lower()) in _MASK_WORDS else _PATH.parse(value),
    )
)
_MASK = kinds.Kind(
    f"{_PATH.description}; or a list of files and auto",
    _MASKS.schema,
    _parse_masks,
    lambda value: list(value) if isinstance(value, tuple) else value,
)


@dataclass(frozen=True)
class DeconvolveOptions:
    algorithm: str = option(kinds.choice("hmp", "ssd", "hogbom"), "hmp", "Minor cycle.")
    max_cycles: int = option(kinds.integer(0, 1000), 20, "Most major cycles. 0: dirty image and PSF only.")
    threshold: Threshold | tuple[Threshold, ...] | None = option(
        kinds.optional(_THRESHOLD),
        "auto",
        "Apparent level at which to stop, such as 5mJy, or 3sigma of the local noise. "
        "Of both, as in [5mJy, 3sigma], the higher holds. "
        "auto: 3sigma, but no deeper than the gridder's accuracy allows.",
    )
    mask: str | tuple[str, ...] = option(
        _MASK,
        "auto",
        "Where to clean. auto: round significant peaks. A file: in a FITS image's non-zero pixels, or inside DS9 "
        "regions. A list, such as [auto, galaxy.reg]: wherever any of them allows.",
    )
    mask_threshold: float = option(kinds.number(1, 1000), 5, "Local sigmas at which a peak enters the automatic mask.")
    mask_as_limit: bool = option(
        kinds.boolean(), False, "The mask's files only limit the automatic mask: a peak must pass mask_threshold too."
    )
    initial_model: str | None = option(
        kinds.optional(kinds.text("a path"), "none"),
        "none",
        "A model of the true sky to start from: model.h5, a FITS image or a source list, on any grid.",
    )
    peak_factor: float | None = option(
        kinds.optional(kinds.number(0, 0.95)),
        "auto",
        "A minor cycle ends at this fraction of its first peak. auto: above what the PSFs get wrong.",
    )
    spectral_terms: int = option(
        kinds.integer(1, 256), 4, "Most terms in a Stokes I spectrum: flux, index, curvature and so on; one a band."
    )
    polarisations: str = option(
        kinds.choice("separate", "joined", "linked"),
        "separate",
        "joined: a source found in any Stokes parameter, or in all together, is cleaned in each. "
        "linked: only those of `link` are searched, and the others are cleaned where they find a source.",
    )
    link: str = option(STOKES_LETTERS, "I", "With polarisations: linked, the Stokes parameters that are searched.")
    positive: bool = option(kinds.boolean(), True, "Stokes I flux keeps one sign in each island.")
    gain: float = option(kinds.number(0.001, 1), 0.2, "hogbom, and hmp without refit: share subtracted a step.")
    max_iterations: int = option(kinds.integer(1, 10**9), 200_000, "Most steps, or new components, an island a cycle.")
    scales: tuple[float, ...] | None = option(
        kinds.optional(kinds.list_of(kinds.number(0, 2000), 16)),
        "auto",
        "hmp: FWHM of the Gaussians in pixels; 0, a point, is always used. auto: 1, 2, 4, 8 and 16 beams.",
    )
    spectral_indices: tuple[float, ...] = option(
        kinds.list_of(kinds.number(-10, 10), 32),
        [-3, -2, -1, 0, 1, 2, 3],
        "hmp without refit: the local fit's power laws.",
    )
    fit: str = option(
        kinds.choice("nnls", "least_squares"),
        "nnls",
        "hmp without refit: the local fit. nnls gives it the peak's sign.",
    )
    taper: float | None = option(
        kinds.optional(kinds.number(1, 2000)),
        "auto",
        "hmp without refit: FWHM in pixels of one taper for the local fit. auto: each scale is its own taper.",
    )
    refit: bool = option(
        kinds.boolean(),
        True,
        "hmp, hogbom: fit each island's components jointly. false: the classic pursuit, on pixels.",
    )
    solver: str = option(
        kinds.choice("convex", "ga"),
        "convex",
        "ssd: constrained least squares alone, or followed by the genetic algorithm.",
    )
    population: int = option(kinds.integer(4, 10_000), 50, "ssd with ga: individuals.")
    generations: int = option(kinds.integer(1, 100_000), 50, "ssd with ga: most generations.")
    seed: int = option(kinds.integer(0, 2**32), 0, "ssd with ga: seed of the random numbers.")

    def leading_stokes(self, imaged: str) -> str:
        """Those of the Stokes parameters in which sources are looked for."""
        if self.polarisations != "linked":
            return imaged
        if not set(self.link) <= set(imaged):
            raise InputError(f"deconvolve.link is {self.link}, but image.stokes is {imaged}. Link to what is imaged.")
        return self.link

    @property
    def mask_files(self) -> tuple[str, ...]:
        return tuple(mask for mask in _as_tuple(self.mask) if mask not in _MASK_WORDS)

    @property
    def masks_automatically(self) -> bool:
        """If so, the files add to the automatic mask. If not, cleaning keeps to them, or with none goes anywhere."""
        return "auto" in _as_tuple(self.mask)

    @property
    def threshold_jy(self) -> float | None:
        return next((level.value for level in _as_tuple(self.threshold) if not level.in_sigma), None)

    @property
    def threshold_sigma(self) -> float | None:
        """None, as is `threshold_jy`, if the threshold is automatic."""
        return next((level.value for level in _as_tuple(self.threshold) if level.in_sigma), None)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return () if value is None else value if isinstance(value, tuple) else (value,)

"""Deconvolution."""

from dataclasses import dataclass
from typing import Any

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import option
from facetflow.stages.core.parsing.quantities import split_quantity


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


_THRESHOLD = kinds.Kind(
    "flux, or multiple of the noise",
    {"type": ["string", "number"]},
    _parse_threshold,
    lambda threshold: f"{threshold.value!r}{'sigma' if threshold.in_sigma else 'Jy'}",
)
_MASK_WORDS = ("auto", "none")
_PATH = kinds.text("auto, none or a FITS file")
_MASK = kinds.Kind(
    _PATH.description,
    _PATH.schema,
    lambda value: word if (word := str(value).strip().lower()) in _MASK_WORDS else _PATH.parse(value),
)


@dataclass(frozen=True)
class DeconvolveOptions:
    algorithm: str = option(kinds.choice("hmp", "ssd", "hogbom"), "hmp", "Minor cycle.")
    max_cycles: int = option(kinds.integer(0, 1000), 20, "Most major cycles. 0: dirty image and PSF only.")
    threshold: Threshold | None = option(
        kinds.optional(_THRESHOLD),
        "auto",
        "Apparent level at which to stop, such as 5mJy, or 3sigma of the local noise. "
        "auto: 3sigma, but no deeper than the gridder's accuracy allows.",
    )
    mask: str = option(
        _MASK, "auto", "Where to clean. auto: round significant peaks. In a FITS file, non-zero pixels may be cleaned."
    )
    mask_threshold: float = option(kinds.number(1, 1000), 5, "Local sigmas at which a peak enters the automatic mask.")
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
    positive: bool = option(kinds.boolean(), True, "Extended Stokes I emission keeps one sign in each island.")
    gain: float = option(kinds.number(0.001, 1), 0.2, "hmp, hogbom: share of each fit that is subtracted.")
    max_iterations: int = option(kinds.integer(1, 10**9), 200_000, "hmp, hogbom: most iterations in one minor cycle.")
    scales: tuple[float, ...] | None = option(
        kinds.optional(kinds.list_of(kinds.number(0, 2000), 16)),
        "auto",
        "hmp: FWHM of the Gaussians in pixels; 0, a point, is always used. auto: 1, 2, 4, 8 and 16 beams.",
    )
    spectral_indices: tuple[float, ...] = option(
        kinds.list_of(kinds.number(-10, 10), 32), [-3, -2, -1, 0, 1, 2, 3], "hmp: power laws of the local fit."
    )
    fit: str = option(kinds.choice("nnls", "least_squares"), "nnls", "hmp: local fit. nnls gives it the peak's sign.")
    taper: float | None = option(
        kinds.optional(kinds.number(1, 2000)),
        "auto",
        "hmp: FWHM in pixels of one Gaussian taper for the local fit. auto: each scale is its own taper.",
    )
    refit: bool = option(kinds.boolean(), True, "hmp: fit all components again, jointly, in each minor cycle.")
    solver: str = option(kinds.choice("convex", "ga"), "convex", "ssd: constrained least squares, or genetic.")
    population: int = option(kinds.integer(4, 10_000), 50, "ssd with ga: individuals.")
    generations: int = option(kinds.integer(1, 100_000), 50, "ssd with ga: most generations.")
    seed: int = option(kinds.integer(0, 2**32), 0, "ssd with ga: seed of the random numbers.")

    @property
    def mask_file(self) -> str | None:
        return None if self.mask in _MASK_WORDS else self.mask

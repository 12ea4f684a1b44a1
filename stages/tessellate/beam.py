"""What the primary beam asks of the facets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from facetflow.stages.core.formats.solutions.spans import some_of
from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

if TYPE_CHECKING:  # a run with no beam does not import the beams
    from facetflow.stages.core.beams.coverage import Coverage

_FACETS_PER_BEAM = 10
_FACETS_PER_MOSAIC_BEAM = 8  # each pointing is predicted exactly, so only what is left in the residual needs them
_SAME_POINTING = np.radians(1 / 3600)


def _is_on_image(coverage: "Coverage", options: FacetOptions) -> bool:
    """A user who asks for facets gets the beam in them."""
    return coverage.is_steady and not options.grid and not options.max_size


def wanted_size(coverage: "Coverage | None", options: FacetOptions) -> float | None:
    """The widest facet that follows the beam, in radians. None if any will do."""
    if coverage is None or _is_on_image(coverage, options):
        return None
    return coverage.width / (_FACETS_PER_MOSAIC_BEAM if len(coverage.distinct_pointings) > 1 else _FACETS_PER_BEAM)


def with_beam(facets: Facets, coverage: "Coverage", options: FacetOptions) -> Facets:
    """The facets, which now also say how the beam is applied."""
    from facetflow.stages.core.beams.coverage import facets_in_view

    facets, distinct = replace(facets, beam_on_image=_is_on_image(coverage, options)), coverage.distinct_pointings
    views = np.array([facets_in_view(facets, *beam) for beam in zip(coverage.pointings, coverage.reaches)])
    _check_views(facets, coverage, np.any(views, axis=1))
    where = f"{len(distinct)} pointings" if len(distinct) > 1 else ""
    where = "applied to the image" if facets.beam_on_image else where or "applied in each facet"
    log.note(beam=f"{coverage.description}, {_angle_text(coverage.width)} at half power, {where}")
    if not coverage.has_several_beams:
        return facets
    pointings = convert_frame(distinct, "J2000", facets.grid.centre.frame)
    return replace(facets, pointings=pointings, in_view=np.any(views, axis=0))


def _angle_text(radians: float) -> str:
    arcmin = np.degrees(radians) * 60
    return f"{arcmin:.3g} arcmin" if arcmin >= 2 else f"{60 * arcmin:.3g} arcsec"


def _check_views(facets: Facets, coverage: "Coverage", sees_image: np.ndarray) -> None:
    """Part of a mosaic may be imaged. A pointing that overlaps none of it is more likely a calibrator."""
    centre, vectors = facets.grid.centre, unit_vectors(coverage.pointings)
    offsets = np.arccos(centre.lmn(convert_frame(coverage.pointings, "J2000", centre.frame))[:, 2].clip(-1, 1))
    sees_image, width = sees_image & (offsets < np.pi / 2), np.degrees(coverage.width)
    if not sees_image.any():
        raise InputError(
            f"The image's centre is {np.degrees(offsets.min()):.3g} degrees from the nearest pointing, and the beam is "
            f"{width:.3g} degrees wide, so its model holds nowhere in the image. Check image.centre and beam.pointing, "
            "or set beam.model to none."
        )
    joined, added = sees_image.copy(), sees_image
    while added.any():
        nearest = np.arccos((vectors @ vectors[added].T).max(1).clip(-1, 1))
        added = ~joined & (nearest < 2 * coverage.reaches) & (offsets < np.pi / 2)
        joined |= added
    if not joined.all():
        apart = np.flatnonzero(~joined)
        raise InputError(
            f"The pointings are too far apart for one image: {some_of([coverage.names[one] for one in apart])}, up to "
            f"{np.degrees(offsets[apart].max()):.3g} degrees from its centre with a beam of {width:.3g}, can see "
            "neither the image nor any part of its mosaic. Leave those out of data.field or ms, or raise image.size."
        )
    if not sees_image.all():
        log.warn(
            f"{np.sum(~sees_image)} of the {len(sees_image)} pointings lie too far from the image to see any of it, "
            "and add nothing. Make image.size larger, or leave them out of data.field or ms."
        )


def warn_of_pointings(observations: Sequence[Observation]) -> None:
    """For a run with no beam."""
    used = [one for one in observations if not one.empty_because]
    centres = np.array([one.phase_centre_of(field) for one in used for field in one.fields]).reshape(-1, 2)
    vectors = unit_vectors(centres)
    if (chord := np.linalg.norm(vectors - vectors[:1], axis=1).max(initial=0)) > _SAME_POINTING:
        log.warn(
            f"The data are phased up to {np.degrees(2 * np.arcsin(min(chord / 2, 1))):.3g} degrees apart, and are "
            "rotated to one centre. If they were also pointed apart, this is no mosaic: fluxes are right only with a "
            "beam. Set beam.model."
        )

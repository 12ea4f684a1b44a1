"""Tells the user which facets have no data."""

from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Response
from facetflow.stages.core.runtime import log

_MOST_NAMED = 10


def report_coverage(response: Response, facets: Facets, sparsify: int) -> None:
    if sparsify > 1:  # a thinned pass may miss a facet by chance
        return
    seen = response.gain > 0
    on_image = [facet for facet, box in enumerate(facets.boxes) if not box.empty]
    if facets.in_view is not None:  # a mosaic need not fill its image, least of all in its highest band
        on_image = [facet for facet in on_image if facets.in_view[facet] and not seen[facet].any()]
    blank = [facets.names[facet] for facet in on_image if not seen[facet].any()]
    partial = [facets.names[facet] for facet in on_image if seen[facet].any() and not seen[facet].all()]
    log.note(facets_without_data=blank, facets_missing_a_band=partial)
    if blank:
        log.warn(
            f"No sample has a usable solution in {len(blank)} of the {len(on_image)} facets, which are blank in the "
            f"images: {_listed(blank)}."
        )
    if partial:
        log.warn(
            f"In {len(partial)} of the {len(on_image)} facets a whole band has no usable solution, so their images "
            f"come from the other bands: {_listed(partial)}."
        )


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")

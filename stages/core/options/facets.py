"""How the field is cut into facets."""

from dataclasses import dataclass

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import option

MOST_FACETS = 10_000


@dataclass(frozen=True)
class FacetOptions:
    grid: int | None = option(
        kinds.optional(kinds.integer(1, 100), "none"),
        "none",
        "Square facets, so many a side. They are cut again where the direction changes.",
    )
    regions: str | None = option(kinds.optional(kinds.text("a path"), "none"), "none", "DS9 polygons, one a facet.")
    directions: str | None = option(
        kinds.optional(kinds.text("a path"), "none"),
        "none",
        "Directions whose Voronoi cells are facets: text, DS9 points, a sky model's patches or a .npy table.",
    )
    max_size: float | None = option(
        kinds.optional(kinds.angle()),
        "auto",
        "Larger facets are split. auto: a tenth of the beam's half-power width, or an eighth in a mosaic; no limit "
        "with a grid, or if the beam is the same for all antennas and times.",
    )
    interpolate: bool = option(
        kinds.boolean(), False, "Interpolate the solutions across the sky, onto about eight facets for each direction."
    )
    blend: float = option(kinds.number(0, 100), 0, "Width in pixels (sigma) of a Gaussian blend across facet edges.")

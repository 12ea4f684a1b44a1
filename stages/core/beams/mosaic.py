"""The sky as each pointing of a mosaic sees it.

A run's model holds S R(s) / R(c) for a source of true flux S at s, in the facet centred on c, where R is the mean
response of all pointings. Across a facet one pointing's beam B rises while another's falls, so each is predicted from a
sky of its own, S B(s) / B(c). The major cycles then converge on the true flux, whatever the size of the facets.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.parsing.positions import nearest
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import assign_facets

BlockKey = tuple[int, int]  # the set's position in the run, and the block's in the set


def skies_by_pointing(
    components: Components, facets: Facets, jones: Sequence[Jones], fields: Mapping[BlockKey, int]
) -> Iterator[tuple[list[BlockKey], Components]]:
    """The blocks that share a beam, and their sky. `fields` has the `Block.field` of each block that is wanted."""
    if facets.pointings is None or not len(components) or not fields:
        yield list(fields), components
        return
    known = unit_vectors(convert_frame(facets.pointings, facets.grid.centre.frame, "J2000"))
    groups = defaultdict(list)
    for key, field in fields.items():
        own = jones[key[0]].pointing_of(field)
        groups[own and (own.description, nearest(known, unit_vectors(own.centre[None])).item())].append((key, own))
    mean, owners = SmoothBeam(jones, facets), assign_facets(components, facets)
    for members in groups.values():
        pointings = {(key[0], own.fields[0]): own for key, own in members if own}
        beam = SmoothBeam((replace(jones[ms], beam_power=own.power) for (ms, _), own in pointings.items()), facets)
        in_view = np.any([own.in_view for own in pointings.values()] or [np.ones(len(facets))], 0)
        seen = components.select(np.flatnonzero(in_view[owners]))
        yield [key for key, _ in members], beam.components_to_facets(mean.components_to_true_sky(seen))

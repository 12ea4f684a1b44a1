"""The model as the facets see it."""

from collections.abc import Sequence
from pathlib import Path

from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.parsing.identify import FileKind, identify
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.placing import inside_region


def read_components(
    paths: Sequence[Path], facets: Facets, jones: Sequence[Jones], region: Path | None, outside: bool
) -> Components:
    """A model from inside a run is fitted to the facets' beams already; any other is the true sky."""
    path = paths[0]
    model = Model.read(path) if len(paths) == 1 and identify(path) == FileKind.PRODUCT else None
    if model and not model.true_sky:
        from facetflow.stages.core.products.matching import require_same_grid

        require_same_grid(path, model.grid, Path("the facets file"), facets.grid)
        components = Components.from_model(model)
    else:
        from facetflow.stages.core.sky.read import read_sky

        components = SmoothBeam(jones, facets).components_to_facets(read_sky(paths, facets.grid.centre))
    if region is not None:
        components = components.select(inside_region(components, region) != outside)
        if not len(components):
            log.warn(f"No component of {path} lies {'outside' if outside else 'inside'} {region}: the model is empty.")
    return components

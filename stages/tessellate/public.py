"""What the workflow may use of this stage."""

from facetflow.stages.tessellate.outliers import listed_places
from facetflow.stages.tessellate.plan import plan_facets

__all__ = ["listed_places", "plan_facets"]

"""What the workflow may use of this stage."""

from facetflow.stages.tessellate.plan import plan_facets

__all__ = ["plan_facets"]

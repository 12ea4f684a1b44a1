"""What the workflow may use of deconvolve."""

from facetflow.stages.deconvolve.user_mask import read_user_mask

__all__ = ["read_user_mask"]

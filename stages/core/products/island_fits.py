"""What a shard of deconvolve hands to the job that ends the minor cycle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from facetflow.stages.core.products.base import Product


@dataclass(frozen=True)
class PlaneFits:
    """The components that some whole islands of one Stokes plane were given. An island has one or more windows."""

    digest: str  # of all that the plane's minor cycle started from
    windows: np.ndarray  # (window,) their places in the order of the minor cycle
    counts: np.ndarray  # (window,) of the components of each
    components: np.ndarray  # (component, column) float64: position, covariance, facet, and apparent flux in each band
    cut_short: bool  # whether `max_iterations` ended a fit


@dataclass(frozen=True)
class IslandFits(Product):
    """One shard's fits. Only the release that made them can use them; another fits those islands again."""

    KIND = "island fits"

    planes: Sequence[PlaneFits]  # none for a plane with nothing to fit

"""A set's visibilities, arranged so that a few channels of thousands can be read without the others."""

from collections.abc import Iterable
from dataclasses import dataclass

from facetflow.stages.core.products.base import Product
from facetflow.stages.core.products.visibilities import Block, Observation


@dataclass(frozen=True)
class ByChannel(Product):
    """As the visibilities, but blocks have more rows, and their weights, values and flags are (chan, row)."""

    KIND = "visibilities by channel"

    blocks: Iterable[Block]  # a list when read
    observation: Observation

"""Checks that products belong together."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypeVar

from facetflow.stages.core.maths.angles import format_angle
from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import FacetImages, Psfs, Response
from facetflow.stages.core.runtime.errors import InputError

Sharded = TypeVar("Sharded", FacetImages, Psfs)


def describe_grid(grid: ImageGrid) -> str:
    ra, dec = math.degrees(grid.centre.ra) % 360, math.degrees(grid.centre.dec)
    return (
        f"{grid.width} x {grid.height} pixels of {format_angle(grid.cell, 8)} "
        f"round RA {ra:.7f}, Dec {dec:+.7f} deg ({grid.centre.frame})"
    )


def require_same_grid(path: Path, grid: ImageGrid, other_path: Path, other_grid: ImageGrid) -> None:
    if grid != other_grid:
        raise InputError(
            f"{path} is on a grid of {describe_grid(grid)}, but {other_path} is on one of "
            f"{describe_grid(other_grid)}. Give files of one run, or make the older one again."
        )


def read_shards(kind: type[Sharded], paths: Sequence[Path], without: Collection[str] = ()) -> list[Sharded]:
    """Every shard of one pass, in the order of their numbers, so that sums do not depend on the order of `paths`."""
    shards = [kind.read(path, without) for path in paths]
    first = shards[0]
    for path, shard in zip(paths, shards):
        require_same_grid(path, shard.grid, paths[0], first.grid)
        if (shard.shards, shard.sparsify) != (first.shards, first.sparsify):
            raise InputError(
                f"{path} is one of {shard.shards} shards with sparsification {shard.sparsify}, but {paths[0]} is one "
                f"of {first.shards} with sparsification {first.sparsify}. Give the files of one pass."
            )
    numbers = sorted(shard.shard for shard in shards)
    if numbers != list(range(first.shards)):
        raise InputError(
            f"The {kind.KIND} of {paths[0]} were made in {first.shards} shards, numbered from 0, but the files given "
            f"are shards {', '.join(map(str, numbers))}. Give each shard exactly once."
        )
    return sorted(shards, key=lambda shard: shard.shard)


def require_facet_count(path: Path, response: Response, facets_path: Path, facets: Facets) -> None:
    if len(response.weight) != len(facets):
        raise InputError(
            f"{path} was made with {len(response.weight)} facets, but {facets_path} has {len(facets)}. "
            "Give files of one run, or make the older one again."
        )

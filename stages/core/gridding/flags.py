"""The flags that grid-facets, build-psf and degrid-predict share."""

from pathlib import Path
from typing import Annotated

from facetflow.stages.core.runtime.errors import InputError

VisibilityFiles = Annotated[list[Path], "Visibility files from ingest, one for each Measurement Set."]
JonesFiles = Annotated[list[Path], "Jones files from compute-jones, in the same order."]
WeightsFile = Annotated[Path, "Imaging weights from weigh."]
FacetsFile = Annotated[Path, "Facets from tessellate."]
Shard = Annotated[int, "Which part of the work to do, from 0."]
Shards = Annotated[int, "How many parts the work is cut into."]
Sparsify = Annotated[int, "Use one part in so many of the data."]


def require_shard(shard: int, shards: int) -> None:
    if not 0 <= shard < shards:
        raise InputError(f"--shard is {shard} and --shards is {shards}. Shards count from 0 to one less than that.")

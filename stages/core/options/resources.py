"""What a run may use."""

from dataclasses import dataclass

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import option


@dataclass(frozen=True)
class ResourceOptions:
    memory: float | None = option(
        kinds.optional(kinds.quantity("byte", "size, such as 8GB")),
        "auto",
        "Memory for the whole run on one machine, or for one job on a cluster. "
        "auto: 70% of what the machine, cgroup or scheduler grants; on a cluster, what each job needs.",
    )
    threads: int | None = option(
        kinds.optional(kinds.integer(1, 1024)), "auto", "Most threads of one job. auto: --cores; 8 on a cluster."
    )
    shards: int | None = option(
        kinds.optional(kinds.integer(1, 1000)),
        "auto",
        "Jobs that share each gridding and prediction pass. auto: 1; on a cluster, about ten minutes of work each.",
    )
    deconvolve_shards: int | None = option(
        kinds.optional(kinds.integer(1, 1000)),
        "auto",
        "Jobs that share the islands of each minor cycle. auto: 1; on a cluster, about ten minutes of work each.",
    )

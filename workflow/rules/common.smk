# What every rule uses: the plan of its field, its settings, its resources and the frame of its command.
from facetflow.workflow.executables import launcher, stage, takes_limits
from facetflow.workflow.settings.fields import NAME_PATTERN
from facetflow.workflow.running.launch import before_first_job
from facetflow.workflow.planning.layout import record_of, shard_names

FILES = RUN.patterns
LAUNCHER = launcher()


wildcard_constraints:
    field=NAME_PATTERN,
    ms=r"\d+",
    cycle=r"\d+",
    sparsify=r"\d+",
    residual=r"\d+(-thin\d+)?",
    shard=r"\d+of\d+",
    kind="verdict|assessment",


onstart:
    before_first_job(RUN)


def plan(wildcards):
    return RUN.plans[wildcards.get("field", "")]


def in_each_field(files_of):
    """Input functions for a target, one a field, so that no field waits for another's checkpoint."""
    return [lambda _, name=name: files_of(name, RUN.plans[name]) for name in RUN.plans]


def each_set(name):
    """An input function: the visibility or Jones file of every Measurement Set, in order."""
    return lambda w: [getattr(plan(w).files, name)(ms) for ms in range(len(plan(w).found.sets))]


def stamp(name):
    """An input function: the file that changes when, and only when, this stage's settings do."""
    return lambda w: plan(w).stamps[name.format_map(dict(w.items()))]


def settings(name):
    return lambda w: stage(name).flags(plan(w).options)


def threads_for(name):
    return lambda w: plan(w).grants[name].threads


def memory_for(name):
    """On a cluster a retry asks for more. The stage is told the same as before, so the rest is headroom."""

    def megabytes(wildcards, attempt):
        granted = plan(wildcards).grants[name].memory_mb
        if not RUN.machine.cluster:
            return granted
        budget = RUN.machine.budget(plan(wildcards).options)
        asked = attempt * (granted + RUN.machine.own_memory_mb)
        return min(asked, budget // 10**6) if budget else asked

    return megabytes


def minutes_for(name):
    return lambda wildcards, attempt: attempt * plan(wildcards).grants[name].minutes


def limits(name):
    """The flags that keep a stage within its job, even one that --set-threads or --set-resources has changed."""

    def flags(wildcards, threads, resources):
        spare = RUN.machine.own_memory_mb if RUN.machine.cluster else 0
        megabytes = min(plan(wildcards).grants[name].memory_mb, resources.mem_mb - spare)
        return [f"--threads={threads}", f"--memory={megabytes}MB"] if takes_limits(name) else []

    return flags


def command(name, arguments, before=""):
    return (
        f"{before} {LAUNCHER} facetflow-{name} {arguments} "
        "{params.settings:q} {params.limits:q} --record {output.record:q} > {log:q} 2>&1"
    )

# The functions of the rules: their inputs, flags and resources, and the frame of their commands.
import re
import sys

from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.restore.public import result_names
from facetflow.workflow.entry.embedded import user_files
from facetflow.workflow.executables import IMAGING_STAGES, launcher, stage, takes_limits
from facetflow.workflow.planning.cycles import Step, obsolete_files, sparsify_after, step_after_first, walk
from facetflow.workflow.planning.layout import benchmark_of, record_of, shard_names
from facetflow.workflow.reuse.scratch import trigger_file
from facetflow.workflow.running.cluster.joining import leave_tidying_to_run
from facetflow.workflow.settings.fields import NAME_PATTERN

FILES = PIPELINE.run.patterns
MACHINE = PIPELINE.run.machine
LAUNCHER = launcher()
ENVIRONMENT = "../envs/stages.yaml"


wildcard_constraints:
    field=NAME_PATTERN,
    ms=r"\d+",
    cycle=r"\d+",
    sparsify=r"\d+",
    residual=r"\d+(-thin\d+)?",
    shard=r"\d+of\d+",
    kind="verdict|assessment",


# ---- Inputs


def field_of(wildcards):
    return wildcards.get("field", "")


def plan(wildcards):
    return PIPELINE.plan(field_of(wildcards))


def filled(pattern, wildcards):
    return Path(str(pattern).format_map(dict(wildcards.items())))


def products(wildcards, paths):
    """Earlier jobs' files. Where file times mislead, those of current files are ignored.

    Never those of a job that will run: Snakemake does not look at anything downstream of it, and relies on this edge.
    """
    asked, field = workflow.dag_settings, field_of(wildcards)
    if field not in PIPELINE.misdated or asked.forcerun or asked.forcetargets:
        return [str(path) for path in paths]
    return [ancient(str(path)) if PIPELINE.ledgers[field].is_current(path) else str(path) for path in paths]


def product(pattern):
    return lambda w: products(w, [filled(pattern, w)])


def each_set(name):
    """The visibility or Jones file of every Measurement Set, in order."""
    return lambda w: products(w, map(getattr(plan(w).files, name), range(len(plan(w).found.sets))))


def each_shard(name):
    return lambda w: products(w, [getattr(plan(w).files, name)(w.residual, one) for one in shard_names(plan(w).shards)])


def all_psfs(plan, sparsify=1):
    return [plan.files.psfs(sparsify, shard) for shard in shard_names(plan.psf_shards)]


def trigger_unless(is_current):
    """A file that counts as new, and so starts the job, unless the ledger finds the job's earlier work current."""

    def inputs(wildcards):
        if PIPELINE.in_job:
            leave_tidying_to_run(workflow)  # only by now does Snakemake have that setting
            return []
        files = plan(wildcards).files
        paths = [str(trigger_file(files)), *[str(files.plan)] * PIPELINE.checks_later]  # the check writes the plan
        return list(map(ancient, paths)) if is_current(wildcards, PIPELINE.ledgers[field_of(wildcards)]) else paths

    return inputs


def trigger(*patterns):
    return trigger_unless(lambda w, ledger: any(ledger.is_current(filled(pattern, w)) for pattern in patterns))


def users(*parts):
    """The user's files, where another workflow's rules may make them. Otherwise their contents alone are judged."""

    def inputs(wildcards):
        if not PIPELINE.checks_later:
            return []
        named = user_files(plan(wildcards).options, plan(wildcards).found.sets)
        return [path for part in parts for path in named[part]]

    return inputs


def measurement_sets(wildcards):
    """Merely reading a set changes its folder's time, so that counts only where a rule has left a timestamp."""
    if not PIPELINE.checks_later:
        return []
    sets = plan(wildcards).found.sets
    chosen = [sets[int(wildcards.ms)], sets[0]] if "ms" in wildcards.keys() else sets
    by_hand = {path for path in chosen if Path(path).is_dir() and not Path(path, ".snakemake_timestamp").exists()}
    return [*(ancient(path) if path in by_hand else path for path in dict.fromkeys(chosen)), *PIPELINE.wait_for]


def facet_regions(wildcards):
    """Its time is of no account once it has been copied, unless another workflow's rule may cause a new one."""
    path, ledger = str(plan(wildcards).files.facet_regions), PIPELINE.ledgers.get(field_of(wildcards))
    return ancient(path) if ledger and ledger.regions_are_current and not PIPELINE.checks_later else path


def check_trigger(wildcards):
    path = str(trigger_file(plan(wildcards).files))
    return [] if PIPELINE.in_job else path if PIPELINE.needs_check(field_of(wildcards)) else ancient(path)


def in_each_field(files_of):
    """Input functions for a target, one a field, so that no field waits for another's checkpoint."""
    return [lambda _, name=name: files_of(name, PIPELINE.plan(name)) for name in PIPELINE.run.plans]


# ---- The major cycles


def is_drawing():
    """Snakemake was asked for a graph, a summary or a report. It runs no checkpoint then, so it cannot wait for one."""
    return workflow.execution_settings is None


def await_verdict(field, step):
    """Snakemake calls the input function again once this verdict is up to date."""
    if is_drawing():
        return PIPELINE.ledgers[field].verdict(step)
    made = checkpoints.deconvolve.get(cycle=step.cycle, kind=step.kind, field=field)
    return Verdict.read(Path(made.output[0]))


def last_verdict(field):
    """The path of the verdict that ends a field's cycles, and the cycle that it found best; None for a dirty image."""
    plan = PIPELINE.plan(field)
    if not (steps := list(walk(plan.options, lambda step: await_verdict(field, step)))):
        return None
    step, verdict = steps[-1]
    if verdict is None and step.cycle == 0:  # a graph shows one whole cycle, for as many as there will be
        step = step_after_first(plan.options)
    return step.verdict(plan.files), verdict.best_cycle if verdict else step.residual


def previous_verdict(wildcards):
    cycle = Step.of_residual(wildcards.get("residual") or wildcards.cycle).cycle
    return products(wildcards, [plan(wildcards).files.verdict(cycle - 1)] if cycle else [])


def cube_and_psfs(wildcards):
    step, chosen = Step(int(wildcards.cycle)), plan(wildcards)
    if step.cycle and wildcards.get("kind") != "assessment":
        if previous := await_verdict(field_of(wildcards), Step(step.cycle - 1)):
            step = Step(step.cycle, sparsify_after(previous, chosen.options))
    return {
        "cube": products(wildcards, [chosen.files.cube(step.residual)]),
        "psfs": products(wildcards, all_psfs(chosen, step.sparsify)),
    }


def island_fits(wildcards):
    """With one shard, or a cube that is only judged, there are none."""
    chosen = plan(wildcards)
    shards = shard_names(chosen.deconvolve_shards) if chosen.deconvolve_shards > 1 and wildcards.kind == "verdict" else []
    return products(wildcards, [chosen.files.island_fits(wildcards.cycle, shard) for shard in shards])


def judged(wildcards):
    """The last verdict, and the cube that it found best."""
    if not (last := last_verdict(field_of(wildcards))):
        return {"verdict": [], "residual": []}
    cube = plan(wildcards).files.cube(last[1])
    return {"verdict": products(wildcards, [last[0]]), "residual": products(wildcards, [cube])}


def model_of(field, plan):
    """A target must ask for the verdicts itself: Snakemake looks no further than a result that already exists."""
    return list(last_verdict(field) or ())[:1]


def images_of(field, plan):
    return [*model_of(field, plan), plan.files.restore_record]


def everything():
    if PIPELINE.run.predicts:
        return in_each_field(lambda _, plan: plan.files.prediction_record)
    summing_up = in_each_field(lambda _, plan: [plan.files.regions, plan.files.summary, plan.files.report])
    return [*in_each_field(images_of), *summing_up]


def obsolete(wildcards, input):
    """Snakemake keeps temp() files while a checkpoint is pending, so the job removes them itself."""
    is_judged = not is_drawing() and Path(input.previous[0]).exists()
    return obsolete_files(plan(wildcards).files, Step.of_residual(wildcards.residual)) if is_judged else []


def shared_results():
    """What restore writes in every field."""
    first, *others = map(result_names, PIPELINE.all_options())
    return [FILES.root / name for name in first if all(name in names for names in others)]


def further_results():
    """A pattern for the rest of what it writes: the images of each band, and what only some fields have."""
    names = {name for options in PIPELINE.all_options() for name in result_names(options)}
    of_bands = [rf"images/bands/\d+/{re.escape(Path(name).name)}" for name in sorted(names) if name.endswith(".fits")]
    unshared = sorted(names - {str(path.relative_to(FILES.root)) for path in shared_results()})
    return "|".join([*of_bands, *map(re.escape, unshared)])


# ---- Flags


def set_flags(wildcards, input):
    sets = plan(wildcards).found.sets
    words = [f"--ms={sets[int(wildcards.ms)]}"]
    if len(sets) > 1:
        words.append(f"--centre-of={sets[0]}")
    if PIPELINE.run.predicts:
        return [*words, "--coordinates-only"]
    words.append(f"--stokes={plan(wildcards).found.stored_stokes}")
    return [*words, f"--fingerprint={plan(wildcards).files.fingerprint(wildcards.ms)}"]


def part_flags(wildcards):
    """Which shard of the work, on which part of the data."""
    shard, _, shards = wildcards.shard.partition("of")
    sparsify = wildcards.get("sparsify") or Step.of_residual(wildcards.residual).sparsify
    return [f"--shard={shard}", f"--shards={shards}", f"--sparsify={sparsify}"]


def deconvolve_flags(wildcards, input, output):
    model, mask = FILES.model_and_mask(Path(output.verdict))
    previous = [f"--previous={path}" for path in input.previous]
    work = ["--assess-only"] if wildcards.kind == "assessment" else ["--fits", *input.fits] if input.fits else []
    return [f"--model={model}", f"--mask={mask}", *previous, *work]


def deconvolve_shard_flags(wildcards, input):
    shard, _, shards = wildcards.shard.partition("of")
    return [f"--shard={shard}", f"--shards={shards}", *(f"--previous={path}" for path in input.previous)]


def model_flags(wildcards, input):
    if not input.get("verdict"):
        return []
    model, mask = FILES.model_and_mask(Path(input.verdict[0]))
    return [f"--residual={input.residual[0]}", f"--model={model}", f"--mask={mask}", f"--verdict={input.verdict[0]}"]


def settings(name):
    """A stage's settings, its signature, and limits that hold even after --set-threads or --set-resources."""

    def flags(wildcards, threads, resources):
        chosen = plan(wildcards)
        words = stage(name).flags(chosen.options) if name in IMAGING_STAGES else []
        if name not in IMAGING_STAGES or takes_limits(name):
            spare = MACHINE.own_memory_mb if MACHINE.cluster else 0
            megabytes = min(chosen.grants[name].memory_mb, resources.mem_mb - spare)
            words += [f"--threads={threads}", f"--memory={megabytes}MB"]
        key = f"ingest-{wildcards.ms}" if name == "ingest" else name
        return [*words, f"--signature={chosen.signatures.get(key, 'unknown')}"]

    return flags


def command(program, arguments, before=""):
    return f"{before} {LAUNCHER} {program} {arguments} {{params.settings:q}} --record {{output.record:q}} > {{log:q}} 2>&1"


def own_job(wildcards, input):
    return [sys.executable, "-P", "-m", "facetflow.workflow.entry.jobs"]


# ---- Resources


def threads_for(name):
    return lambda w: plan(w).grants[name].threads


def memory_for(name):
    """On a cluster a retry asks for more. The stage is told the same as before, so the rest is headroom."""

    def megabytes(wildcards, attempt):
        granted = plan(wildcards).grants[name].memory_mb
        if not MACHINE.cluster:
            return granted
        budget = MACHINE.budget(plan(wildcards).options)
        asked = attempt * (granted + MACHINE.own_memory_mb)
        return min(asked, budget // 10**6) if budget else asked

    return megabytes


def minutes_for(name):
    return lambda wildcards, attempt: attempt * plan(wildcards).grants[name].minutes

# The major cycles. How many there are is known only from deconvolve's verdicts, so that rule is a checkpoint.
from facetflow.stages.core.products.verdict import Verdict
from facetflow.workflow.planning.cycles import Step, obsolete_files, sparsify_after, walk


def await_verdict(field, step):
    """Snakemake calls the input function again once this verdict is up to date."""
    made = checkpoints.deconvolve.get(cycle=step.cycle, kind=step.kind, field=field)
    return Verdict.read(Path(made.output[0]))


def last_verdict(field):
    """The path and the content of the verdict that ends a field's cycles; None for a dirty image."""
    plan = RUN.plans[field]
    steps = list(walk(plan.options, lambda step: await_verdict(field, step)))
    return (steps[-1][0].verdict(plan.files), steps[-1][1]) if steps else None


def previous_verdict(wildcards):
    cycle = Step.of_residual(wildcards.get("residual") or wildcards.cycle).cycle
    return [plan(wildcards).files.verdict(cycle - 1)] if cycle else []


def cube_and_psfs(wildcards):
    step = Step(int(wildcards.cycle))
    if step.cycle and wildcards.kind == "verdict":
        previous = await_verdict(wildcards.get("field", ""), Step(step.cycle - 1))
        step = Step(step.cycle, sparsify_after(previous, plan(wildcards).options))
    return {"cube": plan(wildcards).files.cube(step.residual), "psfs": all_psfs(plan(wildcards), step.sparsify)}


def deconvolve_flags(wildcards, input, output):
    model, mask = FILES.model_and_mask(Path(output.verdict))
    previous = [f"--previous={path}" for path in input.previous]
    return [f"--model={model}", f"--mask={mask}", *previous, *["--assess-only"] * (wildcards.kind == "assessment")]


def obsolete(wildcards, input):
    """Snakemake keeps temp() files while a checkpoint is pending, so the rule removes them itself."""
    is_judged = Path(input.previous[0]).exists()
    return obsolete_files(plan(wildcards).files, Step.of_residual(wildcards.residual)) if is_judged else []


checkpoint deconvolve:
    input:
        unpack(cube_and_psfs),
        previous=previous_verdict,
        jones=each_set("jones"),
        facets=FILES.facets,
        settings=stamp("deconvolve"),
    output:
        verdict=FILES.verdict("{cycle}", "{kind}"),
        record=record_of(FILES.verdict("{cycle}", "{kind}")),
    params:
        files=deconvolve_flags,
        settings=settings("deconvolve"),
        limits=limits("deconvolve"),
    log:
        FILES.log("deconvolve-cycle{cycle}-{kind}"),
    threads: threads_for("deconvolve")
    resources:
        mem_mb=memory_for("deconvolve"),
        runtime=minutes_for("deconvolve"),
    shell:
        command(
            "deconvolve",
            "--cube {input.cube:q} --psfs {input.psfs:q} --facets {input.facets:q} --jones {input.jones:q} "
            "{params.files:q} --verdict {output.verdict:q}",
        )


rule degrid_predict:
    input:
        previous=previous_verdict,
        visibilities=each_set("visibilities"),
        jones=each_set("jones"),
        facets=FILES.facets,
        settings=stamp("degrid-predict"),
    output:
        product=FILES.residuals("{residual}", "{shard}"),
        record=record_of(FILES.residuals("{residual}", "{shard}")),
    params:
        model=lambda w, input: FILES.model_and_mask(Path(input.previous[0]))[0],
        obsolete=obsolete,
        part=part_flags,
        settings=settings("degrid-predict"),
        limits=limits("degrid-predict"),
    log:
        FILES.log("degrid-predict-cycle{residual}-{shard}"),
    threads: threads_for("degrid-predict")
    resources:
        mem_mb=memory_for("degrid-predict"),
        runtime=minutes_for("degrid-predict"),
    shell:
        command(
            "degrid-predict",
            "--visibilities {input.visibilities:q} --jones {input.jones:q} --facets {input.facets:q} "
            "--model {params.model:q} {params.part} --output {output.product:q}",
            before="rm -f {params.obsolete:q};",
        )

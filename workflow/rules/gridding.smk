# From visibilities to PSFs and image cubes.
from facetflow.workflow.planning.cycles import Step


def part_flags(wildcards):
    """Which shard of the work, on which part of the data."""
    shard, _, shards = wildcards.shard.partition("of")
    sparsify = wildcards.get("sparsify") or Step.of_residual(wildcards.residual).sparsify
    return [f"--shard={shard}", f"--shards={shards}", f"--sparsify={sparsify}"]


def each_shard(name):
    return lambda w: [getattr(plan(w).files, name)(w.residual, shard) for shard in shard_names(plan(w).shards)]


def all_psfs(plan, sparsify=1):
    return [plan.files.psfs(sparsify, shard) for shard in shard_names(plan.psf_shards)]


rule weigh:
    input:
        visibilities=each_set("visibilities"),
        settings=stamp("weigh"),
    output:
        product=FILES.weights,
        record=record_of(FILES.weights),
    params:
        settings=settings("weigh"),
        limits=limits("weigh"),
    log:
        FILES.log("weigh"),
    threads: threads_for("weigh")
    resources:
        mem_mb=memory_for("weigh"),
        runtime=minutes_for("weigh"),
    shell:
        command(
            "weigh",
            "--visibilities {input.visibilities:q} --output {output.product:q}",
        )


rule build_psf:
    input:
        visibilities=each_set("visibilities"),
        jones=each_set("jones"),
        weights=FILES.weights,
        facets=FILES.facets,
        settings=stamp("build-psf"),
    output:
        product=FILES.psfs("{sparsify}", "{shard}"),
        record=record_of(FILES.psfs("{sparsify}", "{shard}")),
    params:
        part=part_flags,
        settings=settings("build-psf"),
        limits=limits("build-psf"),
    log:
        FILES.log("build-psf-thin{sparsify}-{shard}"),
    threads: threads_for("build-psf")
    resources:
        mem_mb=memory_for("build-psf"),
        runtime=minutes_for("build-psf"),
    shell:
        command(
            "build-psf",
            "--visibilities {input.visibilities:q} --jones {input.jones:q} --weights {input.weights:q} "
            "--facets {input.facets:q} {params.part} --output {output.product:q}",
        )


# Goes before the PSFs, because its self-check can end the run.
rule grid_facets:
    input:
        visibilities=each_set("visibilities"),
        jones=each_set("jones"),
        weights=FILES.weights,
        facets=FILES.facets,
        residuals=lambda w: [] if w.residual == "0" else each_shard("residuals")(w),
        settings=stamp("grid-facets"),
    output:
        product=FILES.facet_images("{residual}", "{shard}"),
        record=record_of(FILES.facet_images("{residual}", "{shard}")),
    params:
        part=part_flags,
        residuals=lambda w, input: ["--residuals", *input.residuals] if input.residuals else [],
        settings=settings("grid-facets"),
        limits=limits("grid-facets"),
    log:
        FILES.log("grid-facets-cycle{residual}-{shard}"),
    threads: threads_for("grid-facets")
    priority: 1
    resources:
        mem_mb=memory_for("grid-facets"),
        runtime=minutes_for("grid-facets"),
    shell:
        command(
            "grid-facets",
            "--visibilities {input.visibilities:q} --jones {input.jones:q} --weights {input.weights:q} "
            "--facets {input.facets:q} {params.residuals:q} {params.part} --output {output.product:q}",
        )


rule normalize:
    input:
        images=each_shard("facet_images"),
        facets=FILES.facets,
        settings=stamp("normalize"),
    output:
        product=FILES.cube("{residual}"),
        record=record_of(FILES.cube("{residual}")),
    params:
        settings=settings("normalize"),
        limits=limits("normalize"),
    log:
        FILES.log("normalize-cycle{residual}"),
    threads: threads_for("normalize")
    resources:
        mem_mb=memory_for("normalize"),
        runtime=minutes_for("normalize"),
    shell:
        command(
            "normalize",
            "--facet-images {input.images:q} --facets {input.facets:q} --output {output.product:q}",
        )

# The major cycles. How many there are is known only from deconvolve's verdicts, so that is a checkpoint.


checkpoint deconvolve:
    input:
        unpack(cube_and_psfs),
        previous=previous_verdict,
        fits=island_fits,
        jones=each_set("jones"),
        facets=product(FILES.facets),
        users=users("deconvolve"),
        trigger=trigger(FILES.verdict("{cycle}", "{kind}")),
    output:
        verdict=FILES.verdict("{cycle}", "{kind}"),
        record=record_of(FILES.verdict("{cycle}", "{kind}")),
    params:
        files=deconvolve_flags,
        settings=settings("deconvolve"),
    log:
        FILES.log("deconvolve-cycle{cycle}-{kind}"),
    benchmark:
        benchmark_of(FILES.verdict("{cycle}", "{kind}"))
    conda:
        ENVIRONMENT
    threads: threads_for("deconvolve")
    resources:
        mem_mb=memory_for("deconvolve"),
        runtime=minutes_for("deconvolve"),
    shell:
        command(
            "facetflow-deconvolve",
            "--cube {input.cube:q} --psfs {input.psfs:q} --facets {input.facets:q} --jones {input.jones:q} "
            "{params.files:q} --verdict {output.verdict:q}",
        )


rule deconvolve_shard:
    input:
        unpack(cube_and_psfs),
        previous=previous_verdict,
        jones=each_set("jones"),
        facets=product(FILES.facets),
        users=users("deconvolve"),
        trigger=trigger(FILES.island_fits("{cycle}", "{shard}"), FILES.verdict("{cycle}")),
    output:
        product=FILES.island_fits("{cycle}", "{shard}"),
        record=record_of(FILES.island_fits("{cycle}", "{shard}")),
    params:
        part=deconvolve_shard_flags,
        settings=settings("deconvolve"),
    log:
        FILES.log("deconvolve-cycle{cycle}-{shard}"),
    benchmark:
        benchmark_of(FILES.island_fits("{cycle}", "{shard}"))
    conda:
        ENVIRONMENT
    threads: threads_for("deconvolve")
    resources:
        mem_mb=memory_for("deconvolve"),
        runtime=minutes_for("deconvolve"),
    shell:
        command(
            "facetflow-deconvolve",
            "--cube {input.cube:q} --psfs {input.psfs:q} --facets {input.facets:q} --jones {input.jones:q} "
            "{params.part:q} --output {output.product:q}",
        )


rule degrid_predict:
    input:
        previous=previous_verdict,
        visibilities=imaged_sets,
        jones=each_set("jones"),
        facets=product(FILES.facets),
        trigger=trigger(FILES.residuals("{residual}", "{shard}"), FILES.cube("{residual}")),
    output:
        product=FILES.residuals("{residual}", "{shard}"),
        record=record_of(FILES.residuals("{residual}", "{shard}")),
    params:
        model=lambda w, input: FILES.model_and_mask(Path(input.previous[0]))[0],
        obsolete=obsolete,
        part=part_flags,
        settings=settings("degrid-predict"),
    log:
        FILES.log("degrid-predict-cycle{residual}-{shard}"),
    benchmark:
        benchmark_of(FILES.residuals("{residual}", "{shard}"))
    conda:
        ENVIRONMENT
    threads: threads_for("degrid-predict")
    resources:
        mem_mb=memory_for("degrid-predict"),
        runtime=minutes_for("degrid-predict"),
    shell:
        command(
            "facetflow-degrid-predict",
            "--visibilities {input.visibilities:q} --jones {input.jones:q} --facets {input.facets:q} "
            "--model {params.model:q} {params.part} --output {output.product:q}",
            before="rm -f {params.obsolete:q};",
        )

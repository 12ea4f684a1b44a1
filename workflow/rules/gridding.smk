# From visibilities to point spread functions (PSFs) and image cubes.


rule weigh:
    input:
        visibilities=each_set("visibilities"),
        trigger=trigger(FILES.weights),
    output:
        product=FILES.weights,
        record=record_of(FILES.weights),
    params:
        settings=settings("weigh"),
    log:
        FILES.log("weigh"),
    benchmark:
        benchmark_of(FILES.weights)
    conda:
        ENVIRONMENT
    threads: threads_for("weigh")
    resources:
        mem_mb=memory_for("weigh"),
        runtime=minutes_for("weigh"),
    shell:
        command(
            "facetflow-weigh",
            "--visibilities {input.visibilities:q} --output {output.product:q}",
        )


rule build_psf:
    input:
        visibilities=each_set("visibilities"),
        jones=each_set("jones"),
        weights=product(FILES.weights),
        facets=product(FILES.facets),
        trigger=trigger(FILES.psfs("{sparsify}", "{shard}")),
    output:
        product=FILES.psfs("{sparsify}", "{shard}"),
        record=record_of(FILES.psfs("{sparsify}", "{shard}")),
    params:
        part=part_flags,
        settings=settings("build-psf"),
    log:
        FILES.log("build-psf-thin{sparsify}-{shard}"),
    benchmark:
        benchmark_of(FILES.psfs("{sparsify}", "{shard}"))
    conda:
        ENVIRONMENT
    threads: threads_for("build-psf")
    resources:
        mem_mb=memory_for("build-psf"),
        runtime=minutes_for("build-psf"),
    shell:
        command(
            "facetflow-build-psf",
            "--visibilities {input.visibilities:q} --jones {input.jones:q} --weights {input.weights:q} "
            "--facets {input.facets:q} {params.part} --output {output.product:q}",
        )


# Goes before the PSFs, because its self-check can end the run.
rule grid_facets:
    input:
        visibilities=imaged_sets,
        jones=each_set("jones"),
        weights=product(FILES.weights),
        facets=product(FILES.facets),
        residuals=lambda w: [] if w.residual == "0" else each_shard("residuals")(w),
        trigger=trigger(FILES.facet_images("{residual}", "{shard}"), FILES.cube("{residual}")),
    output:
        product=FILES.facet_images("{residual}", "{shard}"),
        record=record_of(FILES.facet_images("{residual}", "{shard}")),
    params:
        part=part_flags,
        residuals=lambda w, input: ["--residuals", *input.residuals] if input.residuals else [],
        settings=settings("grid-facets"),
    log:
        FILES.log("grid-facets-cycle{residual}-{shard}"),
    benchmark:
        benchmark_of(FILES.facet_images("{residual}", "{shard}"))
    conda:
        ENVIRONMENT
    threads: threads_for("grid-facets")
    priority: 1
    resources:
        mem_mb=memory_for("grid-facets"),
        runtime=minutes_for("grid-facets"),
    shell:
        command(
            "facetflow-grid-facets",
            "--visibilities {input.visibilities:q} --jones {input.jones:q} --weights {input.weights:q} "
            "--facets {input.facets:q} {params.residuals:q} {params.part} --output {output.product:q}",
        )


rule normalize:
    input:
        images=each_shard("facet_images"),
        facets=product(FILES.facets),
        trigger=trigger(FILES.cube("{residual}")),
    output:
        product=FILES.cube("{residual}"),
        record=record_of(FILES.cube("{residual}")),
    params:
        settings=settings("normalize"),
    log:
        FILES.log("normalize-cycle{residual}"),
    benchmark:
        benchmark_of(FILES.cube("{residual}"))
    conda:
        ENVIRONMENT
    threads: threads_for("normalize")
    resources:
        mem_mb=memory_for("normalize"),
        runtime=minutes_for("normalize"),
    shell:
        command(
            "facetflow-normalize",
            "--facet-images {input.images:q} --facets {input.facets:q} --output {output.product:q}",
        )

# From the user's files to visibilities, facets and Jones terms.


rule ingest:
    input:
        sets=measurement_sets,
        trigger=trigger(FILES.visibilities("{ms}")),
    output:
        product=FILES.visibilities("{ms}"),
        record=record_of(FILES.visibilities("{ms}")),
    params:
        set=set_flags,
        settings=settings("ingest"),
    log:
        FILES.log("ingest-{ms}"),
    benchmark:
        benchmark_of(FILES.visibilities("{ms}"))
    conda:
        ENVIRONMENT
    threads: threads_for("ingest")
    resources:
        mem_mb=memory_for("ingest"),
        runtime=minutes_for("ingest"),
    shell:
        command(
            "facetflow-ingest",
            "{params.set:q} --output {output.product:q}",
        )


rule tessellate:
    input:
        visibilities=each_set("visibilities"),
        sets=measurement_sets,
        users=users("facets", "jones"),
        trigger=trigger(FILES.facets),
    output:
        product=FILES.facets,
        regions=FILES.facet_regions,
        record=record_of(FILES.facets),
    params:
        sky=lambda w: ["--sky", *plan(w).prediction.models] if PIPELINE.run.predicts else [],
        settings=settings("tessellate"),
    log:
        FILES.log("tessellate"),
    benchmark:
        benchmark_of(FILES.facets)
    conda:
        ENVIRONMENT
    localrule: True
    threads: threads_for("tessellate")
    resources:
        mem_mb=memory_for("tessellate"),
        runtime=minutes_for("tessellate"),
    shell:
        command(
            "facetflow-tessellate",
            "--visibilities {input.visibilities:q} {params.sky:q} "
            "--output {output.product:q} --regions {output.regions:q}",
        )


rule compute_jones:
    input:
        visibilities=product(FILES.visibilities("{ms}")),
        facets=product(FILES.facets),
        sets=measurement_sets,  # the LOFAR beam and killMS's solutions are read from them
        users=users("jones"),
        trigger=trigger(FILES.jones("{ms}")),
    output:
        product=FILES.jones("{ms}"),
        record=record_of(FILES.jones("{ms}")),
    params:
        settings=settings("compute-jones"),
    log:
        FILES.log("compute-jones-{ms}"),
    benchmark:
        benchmark_of(FILES.jones("{ms}"))
    conda:
        ENVIRONMENT
    threads: threads_for("compute-jones")
    resources:
        mem_mb=memory_for("compute-jones"),
        runtime=minutes_for("compute-jones"),
    shell:
        command(
            "facetflow-compute-jones",
            "--visibilities {input.visibilities:q} --facets {input.facets:q} "
            "--index {wildcards.ms} --output {output.product:q}",
        )

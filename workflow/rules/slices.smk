# Cubes and intervals of time, whose slices are imaged many to a job; and the subtraction of a model, in any run.


rule subtract_model:
    input:
        visibilities=each_set("visibilities"),
        sets=measurement_sets,
        users=users("facets", "jones", "subtract"),
        trigger=trigger(FILES.subtracted("{ms}")),
    output:
        product=FILES.subtracted("{ms}"),
        record=record_of(FILES.subtracted("{ms}")),
    params:
        python=slice_job,
        folder=lambda w: plan(w).files.root,
        settings=settings("subtract-model"),
    log:
        FILES.log("subtract-model-{ms}"),
    benchmark:
        benchmark_of(FILES.subtracted("{ms}"))
    conda:
        ENVIRONMENT
    threads: threads_for("subtract-model")
    resources:
        mem_mb=memory_for("subtract-model"),
        runtime=minutes_for("subtract-model"),
    shell:
        command(
            "{params.python:q} subtract-model",
            "--folder {params.folder:q} --visibilities {input.visibilities:q} --index {wildcards.ms} "
            "--output {output.product:q}",
        )


rule sort_by_channel:
    input:
        visibilities=lambda w: imaged_sets(w)[int(w.ms)],
        trigger=trigger(FILES.by_channel("{ms}")),
    output:
        product=FILES.by_channel("{ms}"),
        record=record_of(FILES.by_channel("{ms}")),
    params:
        python=slice_job,
        settings=settings("sort-by-channel"),
    log:
        FILES.log("sort-by-channel-{ms}"),
    benchmark:
        benchmark_of(FILES.by_channel("{ms}"))
    conda:
        ENVIRONMENT
    threads: threads_for("sort-by-channel")
    resources:
        mem_mb=memory_for("sort-by-channel"),
        runtime=minutes_for("sort-by-channel"),
    shell:
        command("{params.python:q} sort-by-channel", "--visibilities {input.visibilities:q} --output {output.product:q}")


rule image_slices:
    input:
        visibilities=sliced_sets,
        jones=each_set("jones"),
        facets=product(FILES.facets),
        users=users("jones", "deconvolve"),
        trigger=trigger(FILES.slices_record("{shard}")),
    output:
        record=FILES.slices_record("{shard}"),
    params:
        python=slice_job,
        folder=lambda w: plan(w).files.root,
        settings=settings("image-slices"),
    log:
        FILES.log("image-slices-{shard}"),
    benchmark:
        benchmark_of(FILES.slices_record("{shard}"))
    conda:
        ENVIRONMENT
    threads: threads_for("image-slices")
    resources:
        mem_mb=memory_for("image-slices"),
        runtime=minutes_for("image-slices"),
    shell:
        command(
            "{params.python:q} image-slices",
            "--folder {params.folder:q} --visibilities {input.visibilities:q} --jones {input.jones:q} "
            "--facets {input.facets:q} --shard {wildcards.shard}",
        )


if fields_where(sliced=True):

    rule restore_slices:
        input:
            imaged=lambda w: products(w, imaged_slices(field_of(w), plan(w))),
            jones=each_set("jones"),
            facets=product(FILES.facets),
            trigger=trigger(FILES.restore_record),
        output:
            results=shared_results(),
            record=FILES.restore_record,
        wildcard_constraints:
            field=fields_where(sliced=True),
        params:
            python=slice_job,
            folder=lambda w: plan(w).files.root,
            settings=settings("restore-slices"),
        log:
            FILES.log("restore-slices"),
        benchmark:
            benchmark_of(FILES.restore_record)
        conda:
            ENVIRONMENT
        threads: threads_for("restore-slices")
        resources:
            mem_mb=memory_for("restore-slices"),
            runtime=minutes_for("restore-slices"),
        shell:
            command("{params.python:q} restore-slices", "--folder {params.folder:q} --imaged {input.imaged:q}")

# `facetflow predict`: a model's visibilities, into a column of each Measurement Set.


rule degrid_predict_column:
    input:
        visibilities=each_set("visibilities"),
        jones=each_set("jones"),
        facets=product(FILES.facets),
        trigger=trigger(FILES.prediction_record),
    output:
        record=FILES.prediction_record,
    params:
        asked=lambda w: plan(w).prediction.flags(),
        settings=settings("degrid-predict"),
    log:
        FILES.log("degrid-predict"),
    benchmark:
        benchmark_of(FILES.prediction_record)
    conda:
        ENVIRONMENT
    threads: threads_for("degrid-predict")
    retries: 0  # whether to add a second time is for the user to say
    resources:
        mem_mb=memory_for("degrid-predict"),
        runtime=minutes_for("degrid-predict"),
    shell:
        command(
            "facetflow-degrid-predict",
            "--visibilities {input.visibilities:q} --jones {input.jones:q} --facets {input.facets:q} {params.asked:q}",
        )

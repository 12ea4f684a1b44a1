# What a run delivers.


if fields_where(sliced=False):

    rule restore:
        input:
            unpack(judged),
            dirty=product(FILES.cube(0)),
            first=product(FILES.visibilities(0)),
            psfs=lambda w: products(w, all_psfs(plan(w))),
            jones=each_set("jones"),
            facets=product(FILES.facets),
            weights=product(FILES.weights),
            trigger=trigger(FILES.restore_record),
        output:
            results=shared_results(),
            record=FILES.restore_record,
        wildcard_constraints:
            field=fields_where(sliced=False),
        params:
            model=model_flags,
            folder=lambda w: plan(w).files.root,
            settings=settings("restore"),
        log:
            FILES.log("restore"),
        benchmark:
            benchmark_of(FILES.restore_record)
        conda:
            ENVIRONMENT
        threads: threads_for("restore")
        resources:
            mem_mb=memory_for("restore"),
            runtime=minutes_for("restore"),
        shell:
            command(
                "facetflow-restore",
                "--dirty {input.dirty:q} {params.model:q} --psfs {input.psfs:q} --facets {input.facets:q} "
                "--jones {input.jones:q} --visibilities {input.first:q} --weights {input.weights:q} --output {params.folder:q}",
            )


# Restore has written these too, but which of them exist is known only afterwards. This makes them valid targets.
rule further_result:
    input:
        product(FILES.restore_record),
    output:
        update(str(FILES.root / "{result}")),
    wildcard_constraints:
        result="|".join(filter(None, [further_results(), r"intervals/\d+/.+"])),
    log:
        FILES.log("further/{result}"),
    conda:
        ENVIRONMENT
    localrule: True
    resources:
        mem_mb=0,
    shell:
        "ls {output:q} > {log:q}"


rule regions:
    input:
        made=facet_regions,
        trigger=trigger_unless(lambda w, ledger: ledger.regions_are_current),
    output:
        report(str(FILES.regions), category="Results"),
    log:
        FILES.log("regions"),
    conda:
        ENVIRONMENT
    localrule: True
    resources:
        mem_mb=0,
    shell:
        "(cp {input.made:q} {input.made:q}.partial && mv {input.made:q}.partial {output:q}) 2> {log:q}"


rule report:
    input:
        restored=product(FILES.restore_record),
        trigger=trigger(FILES.report_record),
    output:
        summary=report(str(FILES.summary), category="Results"),
        page=report(str(FILES.report), category="Results"),
        record=FILES.report_record,
    params:
        python=own_job,
        folder=lambda w: plan(w).files.root,
        settings=settings("report"),
    log:
        FILES.log("report"),
    benchmark:
        benchmark_of(FILES.report_record)
    conda:
        ENVIRONMENT
    localrule: True
    threads: threads_for("report")
    resources:
        mem_mb=memory_for("report"),
    shell:
        command("{params.python:q} report", "--output {params.folder:q} --restored {input.restored:q}")

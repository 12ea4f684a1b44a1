# Inside another workflow the inputs may not exist yet, so checking them is a job. Every other job waits for it.


rule check:
    input:
        sets=measurement_sets,
        users=users("facets", "jones", "deconvolve", "subtract"),
        trigger=check_trigger,
    output:
        FILES.plan,
    params:
        request=lambda w, input: PIPELINE.request(field_of(w)),
        python=own_job,
        folder=lambda w: plan(w).files.root,
    log:
        FILES.log("check"),
    conda:
        ENVIRONMENT
    localrule: True
    shell:
        "printf %s {params.request:q} | {params.python:q} check --output {params.folder:q} 2>&1 | tee {log:q} >&2"

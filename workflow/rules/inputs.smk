# From the user's files to visibilities, facets and Jones terms.


localrules:
    tessellate,


def set_flags(wildcards):
    sets = plan(wildcards).found.sets
    words = [f"--ms={sets[int(wildcards.ms)]}"]
    if len(sets) > 1:
        words.append(f"--centre-of={sets[0]}")
    if RUN.predicts:
        return [*words, "--coordinates-only"]
    return [*words, f"--fingerprint={plan(wildcards).files.fingerprint(wildcards.ms)}"]


rule ingest:
    input:
        settings=stamp("ingest-{ms}"),
    output:
        product=FILES.visibilities("{ms}"),
        record=record_of(FILES.visibilities("{ms}")),
    params:
        set=set_flags,
        settings=settings("ingest"),
        limits=limits("ingest"),
    log:
        FILES.log("ingest-{ms}"),
    threads: threads_for("ingest")
    resources:
        mem_mb=memory_for("ingest"),
        runtime=minutes_for("ingest"),
    shell:
        command(
            "ingest",
            "{params.set:q} --output {output.product:q}",
        )


rule tessellate:
    input:
        visibilities=each_set("visibilities"),
        settings=stamp("tessellate"),
    output:
        product=FILES.facets,
        regions=FILES.facet_regions,
        record=record_of(FILES.facets),
    params:
        sky=lambda w: ["--sky", *plan(w).prediction.models] if RUN.predicts else [],
        settings=settings("tessellate"),
        limits=limits("tessellate"),
    log:
        FILES.log("tessellate"),
    threads: threads_for("tessellate")
    resources:
        mem_mb=memory_for("tessellate"),
        runtime=minutes_for("tessellate"),
    shell:
        command(
            "tessellate",
            "--visibilities {input.visibilities:q} {params.sky:q} "
            "--output {output.product:q} --regions {output.regions:q}",
        )


rule compute_jones:
    input:
        visibilities=FILES.visibilities("{ms}"),
        facets=FILES.facets,
        settings=stamp("compute-jones"),
    output:
        product=FILES.jones("{ms}"),
        record=record_of(FILES.jones("{ms}")),
    params:
        settings=settings("compute-jones"),
        limits=limits("compute-jones"),
    log:
        FILES.log("compute-jones-{ms}"),
    threads: threads_for("compute-jones")
    resources:
        mem_mb=memory_for("compute-jones"),
        runtime=minutes_for("compute-jones"),
    shell:
        command(
            "compute-jones",
            "--visibilities {input.visibilities:q} --facets {input.facets:q} "
            "--index {wildcards.ms} --output {output.product:q}",
        )

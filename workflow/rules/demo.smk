# With no config, the demo's data are simulated first.


rule demo_data:
    output:
        directory("demo/obs.ms"),
        "demo/gains.h5",
        config="demo/config.yaml",
    params:
        folder=lambda w, output: Path(output.config).parent,
    log:
        "demo/simulate.log",
    conda:
        ENVIRONMENT
    localrule: True
    shell:
        "facetflow-simulate --preset crowded --output {params.folder:q} > {log:q} 2>&1"

# snakemake --cores 32 [--configfile my.yaml]; with no config file, the demo.
include: "workflow/Snakefile"


workflow.default_target = "all"

# snakemake --cores 32 [--configfile my.yaml]; with no config file, the demo.
from facetflow.workflow.running.launch import run_for_snakefile

RUN = run_for_snakefile(workflow, demo=Path(workflow.basedir, "config", "config.yaml"))


include: "workflow/rules/imaging.smk"


workflow.default_target = "all"

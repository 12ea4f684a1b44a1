# What `facetflow run` and `facetflow predict` give to Snakemake. They have checked the inputs and saved the plan.
from facetflow.workflow.running.launch import run_for_snakefile

RUN = run_for_snakefile(workflow)


include: "predict.smk" if RUN.predicts else "imaging.smk"


workflow.default_target = "all"

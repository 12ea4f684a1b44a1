# facetflow run my.yaml --profile slurm; needs the extra `slurm`. Copy this folder to add your site's settings.
executor: slurm
jobs: 100
# Each attempt asks for more memory and time.
retries: 2
# Slurm starts the job of a dead node again. Without this, Snakemake might submit a second one beside it.
slurm-requeue: true
latency-wait: 60
# default-resources:
#   slurm_partition: normal
#   slurm_account: my-project

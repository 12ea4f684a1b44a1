# facetflow run my.yaml --profile lsf, for LSF 10; needs the extra `cluster`.
# Copy this folder to add your site's settings, such as `-q QUEUE -P PROJECT` after bsub.
executor: cluster-generic
# Where memory is reserved for each slot, write rusage[mem=$(({resources.mem_mb} / {threads} + 1))MB].
cluster-generic-submit-cmd: >-
  "$FACETFLOW_PYTHON" -P -m facetflow.workflow.running.cluster.batch submit
  bsub -J {name} -rn -oo {log}.scheduler -n {threads} -W {resources.runtime}
  -M {resources.mem_mb}MB -R "span[hosts=1] rusage[mem={resources.mem_mb}MB]"
cluster-generic-status-cmd: >-
  "$FACETFLOW_PYTHON" -P -m facetflow.workflow.running.cluster.batch status lsf
cluster-generic-cancel-cmd: bkill
jobs: 100
# Each attempt asks for more memory and time.
retries: 2
latency-wait: 60
# A new run stops the jobs of a killed one, so Snakemake must not take them up.
rerun-incomplete: true

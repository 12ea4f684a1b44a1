# facetflow run my.yaml --profile pbs, for PBS Professional and OpenPBS; needs the extra `cluster`.
# Copy this folder to add your site's settings, such as `-q QUEUE -A PROJECT` after qsub.
executor: cluster-generic
# For Torque, replace the select with: -l nodes=1:ppn={threads},mem={resources.mem_mb}mb
cluster-generic-submit-cmd: >-
  "$FACETFLOW_PYTHON" -P -m facetflow.workflow.running.cluster.batch submit
  qsub -N {name} -S /bin/sh -r n -j oe -o {log}.scheduler
  -l select=1:ncpus={threads}:mem={resources.mem_mb}mb -l walltime=$(({resources.runtime} * 60))
cluster-generic-status-cmd: >-
  "$FACETFLOW_PYTHON" -P -m facetflow.workflow.running.cluster.batch status pbs
cluster-generic-cancel-cmd: qdel
jobs: 100
# Each attempt asks for more memory and time.
retries: 2
latency-wait: 60
# A new run stops the jobs of a killed one, so Snakemake must not take them up.
rerun-incomplete: true

# facetflow run my.yaml --profile sge, for Grid Engine; needs the extra `cluster`.
# Copy this folder to add your site's settings, such as `-q QUEUE -P PROJECT` after qsub.
executor: cluster-generic
# smp must be a parallel environment that keeps a job on one node (`qconf -spl` lists them). Memory is for each slot.
# Do not ask for h_vmem: it counts the data files that a stage maps, which may be far larger than its memory.
cluster-generic-submit-cmd: >-
  "$FACETFLOW_PYTHON" -P -m facetflow.workflow.running.cluster.batch submit
  qsub -terse -N {name} -S /bin/sh -cwd -r n -j y -o {log}.scheduler -pe smp {threads}
  -l mem_free=$(({resources.mem_mb} / {threads} + 1))M -l h_rt=$(({resources.runtime} * 60))
cluster-generic-status-cmd: >-
  "$FACETFLOW_PYTHON" -P -m facetflow.workflow.running.cluster.batch status sge
cluster-generic-cancel-cmd: qdel
jobs: 100
# Each attempt asks for more memory and time.
retries: 2
latency-wait: 60
# A new run stops the jobs of a killed one, so Snakemake must not take them up.
rerun-incomplete: true

# For `--software-deployment-method conda`. Naming the version here makes Snakemake build anew for each: facetflow 0.2.0
channels: [conda-forge]
dependencies:
  - python=3.11
  - c-compiler
  - pip
  - pip:
      # The checkout, archive or repository from which the running facetflow was installed, unless you set it.
      - facetflow[lofar] @ ${FACETFLOW_SOURCE}

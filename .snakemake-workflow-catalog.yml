usage:
  mandatory-flags:
    desc: The Snakefile imports facetflow, so install that beside Snakemake first (`pip install .` in a clone).
    flags: ""
  software-stack-deployment:
    conda: true
    apptainer: false
    apptainer+conda: false
  report: true

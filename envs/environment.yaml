# From the checkout: conda env create -f envs/environment.yaml && conda activate facetflow
name: facetflow
channels: [conda-forge, nodefaults]
dependencies:
  - python=3.11
  - c-compiler
  - pip
  - pip:
      # The checkout, relative to this file. Its pyproject.toml lists all the rest.
      - ..[lofar,slurm,cluster]

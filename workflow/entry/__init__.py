"""The Python behind the Snakefile: on its own, under `facetflow run`, or as a module of another workflow."""

"""Starting Snakemake, following its jobs, and carrying on after a kill."""

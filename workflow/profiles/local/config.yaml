# How Snakemake treats this workflow, wherever its jobs run. It is always loaded.

# facetflow judges earlier work by its records, and tells Snakemake through file times.
rerun-triggers: [mtime]
max-checksum-file-size: 0
ignore-incomplete: true
# facetflow locks the output folder itself, in a way that ends with the process.
nolock: true
# The default scheduler starts a solver for every choice.
scheduler: greedy

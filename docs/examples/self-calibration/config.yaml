# These settings suit the field that docs/snakemake.md simulates.
rounds: 2                     # of calibration
directions: field/sky.txt     # where gains are solved for: a list of positions, or a sky model's patches

dp3: DP3                      # the program; DP3.py if it was installed with pip
ddecal: {mode: scalar, solint: 4, nchan: 0}

imaging:                      # a config of facetflow
  ms: field/obs.ms
  image: {size: 128, cell: 45arcsec, bands: 1}
  deconvolve: {max_cycles: 1, threshold: 0.15Jy, scales: [0]}   # shallow, so that no artefact enters the model

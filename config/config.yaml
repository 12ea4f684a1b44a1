# yaml-language-server: $schema=schema.json
# The demo: a simulated low-frequency field of 300 sources, a radio galaxy and a faint halo, seen through different
# gains in five directions.
# `make demo` simulates it into demo/ and runs this file. Every key is described in docs/options.md.

ms: demo/obs.ms               # paths, globs or a .txt list of them
output: demo/results

image:
  size: 512                   # pixels, or [width, height]
  cell: 20arcsec
  bands: 3                    # sources get a spectrum fitted across them

weighting: {scheme: briggs, robust: 0}

solutions:                    # each direction's Voronoi cell becomes a facet
  - file: demo/gains.h5

deconvolve:
  algorithm: hmp              # or ssd, hogbom
  max_cycles: 20              # 0: dirty image and PSF only
  threshold: auto             # or 5mJy, 3sigma, or both: [5mJy, 3sigma]
  mask: auto                  # or none, a FITS or DS9 file, or several: [auto, galaxy.reg]

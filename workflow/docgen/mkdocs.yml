# The manual as a site with search: `make site` builds it in build/site, and fails on a broken link.
site_name: facetflow
docs_dir: ../../docs
site_dir: ../../build/site
theme: readthedocs
use_directory_urls: false
strict: true
hooks: [site_hooks.py]
validation:
  links: {not_found: warn, anchors: warn, absolute_links: warn, unrecognized_links: warn}
  nav: {omitted_files: warn}
nav:
  - index.md
  - tutorial.md
  - Using it: [running.md, data.md, jones.md, beams.md, facets.md, deconvolution.md, cubes.md, outputs.md]
  - In place of another imager: [wsclean.md, ddfacet.md, migrating.md]
  - Building on it: [snakemake.md, clusters.md, api.md]
  - Reference: [options.md, stages.md, text-inputs.md, formats.md, glossary.md, CHANGELOG.md]
  - How it works: [method.md, performance.md, simulation.md, architecture.md, CONTRIBUTING.md]

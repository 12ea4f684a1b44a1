"""facetflow-wsclean: the command line and the files of WSClean."""

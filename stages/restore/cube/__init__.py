"""Spectral cubes, put together from planes that were each imaged and deconvolved alone."""

"""Geometry, spectra, Stokes parameters, interpolation and the restoring beam."""

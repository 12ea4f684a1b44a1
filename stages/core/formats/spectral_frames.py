"""Frames of frequency as FITS names them in SPECSYS, by their code in a Measurement Set's MEAS_FREQ_REF."""

SPECTRAL_FRAMES = ("SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL")

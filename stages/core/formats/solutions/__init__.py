"""Calibration solutions as other programs write them: finding, reading and checking the files."""

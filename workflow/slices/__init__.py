"""Runs that make many images: the planes of a cube, or intervals of time. Each such part of the data is a slice.

There may be thousands, too many for a job for each stage of each. So a job takes a shard of the slices, and calls the
stages in its own process.
"""

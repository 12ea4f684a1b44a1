"""Visibilities and gains as the gridder takes them."""

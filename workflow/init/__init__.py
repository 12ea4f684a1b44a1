"""A first config, worked out from the data."""

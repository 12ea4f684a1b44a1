"""The major cycle: noise, depth and stopping."""

"""Least-squares solvers that the algorithms share."""

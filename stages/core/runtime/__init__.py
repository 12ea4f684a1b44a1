"""Errors, logging, files, threads and the machine's limits."""

"""Interpolation between samples and nodes, and between nodes and a uv grid."""

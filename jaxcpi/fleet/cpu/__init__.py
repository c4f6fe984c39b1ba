"""Kernels and other fast paths that only a CPU takes."""

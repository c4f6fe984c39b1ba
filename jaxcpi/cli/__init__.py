"""Flags in, exit code out. JAX is imported only once a command runs."""

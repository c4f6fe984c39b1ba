"""Flax networks and fleets of them, in memory and on disk."""

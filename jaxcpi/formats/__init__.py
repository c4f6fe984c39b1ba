"""Releases on disk and in memory: opening them, asking them, listing what they store, and writing them."""

"""Models and fleets, to and from disk."""

"""The experiments that join fleets, attacks and defenses, and their statistics."""

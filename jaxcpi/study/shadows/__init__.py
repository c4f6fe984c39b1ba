"""``shadows``, and attacks on the fleets that it stores. Start at program.py."""

"""Files to a table, and a table to arrays. Nothing here imports JAX."""

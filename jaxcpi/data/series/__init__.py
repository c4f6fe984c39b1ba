"""A series of releases from one table: rows are selected once, and later releases only add to them."""

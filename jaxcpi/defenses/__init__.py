"""Ways to hide the rate."""

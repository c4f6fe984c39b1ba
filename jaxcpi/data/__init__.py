"""From a table to the question: secrets, bands, pools, the encoder, and synthetic tables."""

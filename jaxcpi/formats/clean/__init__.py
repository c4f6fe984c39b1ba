"""A model's file without the statements that prediction does not need, one file per format."""

"""Find out whether a model gives away a confidential figure about its training data, and get one that does not."""

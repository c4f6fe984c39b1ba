"""From rows to releases: one file for each way to train."""

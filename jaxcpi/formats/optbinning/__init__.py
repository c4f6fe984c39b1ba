"""The fitted binnings and weight-of-evidence scorecards of optbinning."""

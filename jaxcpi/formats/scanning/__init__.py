"""What every scanner shares: columns traced through preprocessing, conditions on rows, and secrets."""

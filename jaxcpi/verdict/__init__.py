"""From scores to an AUC, an interval and a verdict, and from answers to utility. NumPy and SciPy alone."""

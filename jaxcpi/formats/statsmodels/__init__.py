"""The fitted models of statsmodels, such as GLMs."""

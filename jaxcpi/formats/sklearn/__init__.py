"""Fitted scikit-learn-style estimators: asking them, scanning them and handing them over."""

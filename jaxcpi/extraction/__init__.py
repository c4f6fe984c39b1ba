"""Copying a model from the labels that it returns."""

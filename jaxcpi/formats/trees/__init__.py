"""Forests and boosted models of every library, in one form."""

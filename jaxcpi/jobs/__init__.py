"""Folders, claims, checkpoints and fingerprints: what lets a run carry on."""

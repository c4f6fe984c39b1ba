"""Pipelines that were pickled in format 1 name this module."""

from jaxcpi.formats.steps import EncodeColumns

__all__ = ["EncodeColumns"]

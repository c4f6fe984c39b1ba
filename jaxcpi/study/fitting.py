"""Pipelines that were pickled in format 1 name this module."""

from jaxcpi.formats.steps import NumberedClasses

__all__ = ["NumberedClasses"]

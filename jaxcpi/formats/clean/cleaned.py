"""A cleaned file, and what to tell its owner."""

from collections.abc import Sequence
from typing import NamedTuple

TREES_REMAIN = "The trees' thresholds and leaf values, from which the figures can still be estimated."
NO_SHAP = "SHAP values and importances by gain or cover, which need the counts."


class Cleaned(NamedTuple):
    data: bytes
    removed: Sequence[str]
    remains: Sequence[str]
    stops: Sequence[str]
    """What no longer works."""

"""A release's settings and the libraries that it needs, for the private report."""

import sys
from typing import Any

import numpy as np

from jaxcpi.formats.release import Release
from jaxcpi.formats.sklearn.fitted import library_of, parts_of

_LONGEST_LIST = 200


def hyperparameters_of(release: Release) -> dict[str, Any]:
    """The plain values among an estimator's settings. A network's are among the report's own settings."""
    estimator = _estimator(release)
    settings = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return {name: value for name, value in sorted(settings.items()) if _is_plain(value)}


def libraries_of(release: Release) -> set[str]:
    """The top-level modules of its parts."""
    estimator = _estimator(release)
    return (
        set() if estimator is None else {name for name in map(library_of, parts_of(estimator)) if name in sys.modules}
    )


def _estimator(release: Release) -> Any:
    fitted = getattr(release, "fitted", None)
    while (
        library_of(fitted) == "jaxcpi"
        and (inner := getattr(fitted, "estimator_", getattr(fitted, "model", None))) is not None
    ):
        fitted = inner
    return fitted


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return len(value) <= _LONGEST_LIST and all(map(_is_plain, items))
    return isinstance(value, str | bool | int | np.integer) or (isinstance(value, float) and bool(np.isfinite(value)))

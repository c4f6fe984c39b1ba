"""Shifting a release's log-odds, or a regression's predictions, so that the change is inside every file of it."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

from jaxcpi.formats.release import Release

_TOLERANCE = 1e-3


def shifted_answers(answers: np.ndarray, shift: np.ndarray, log_link: bool = False) -> np.ndarray:
    """``shift`` is added to each class's log-probability. For a regression, it is added on the link's scale."""
    if answers.shape[1] == 1:
        return answers * np.exp(shift) if log_link else answers + shift  # type: ignore[no-any-return]
    moved = answers * np.exp(shift)
    return moved / moved.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]


def shifted(release: Release, shift: np.ndarray, inputs: Any, log_link: bool = False) -> Release | None:
    """A copy whose answers to ``inputs`` are checked to be ``shifted_answers``. None if no such copy can be made."""
    wanted = shifted_answers(release.answers(inputs), shift, log_link)
    allowed = _TOLERANCE * (1.0 if release.classes else float(wanted.std() + 0.01 * np.abs(wanted).mean()))
    for candidate in _candidates(release, shift):
        if np.abs(candidate.answers(inputs) - wanted).max() <= allowed:
            return candidate
    return None


def _candidates(release: Release, shift: np.ndarray) -> Iterator[Release]:
    folder = "sklearn" if release.params is None else "flax"
    return import_module(f"jaxcpi.formats.{folder}.shift").shifted_copies(release, shift)  # type: ignore[no-any-return]

"""The boosting libraries as one group. Each has a folder with the same modules, such as read, scan and settings."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import Damaged, refusing_damage
from jaxcpi.formats.forest.nodes import Forest, splits_by_level
from jaxcpi.tables.spelling import quoted

BOOSTING = ("lightgbm", "xgboost", "catboost")
PATIENCE = 20
"""Of early stopping, where a file shows that it stopped early, but not after how many rounds."""


def module_of(library: str, name: str) -> ModuleType:
    return import_module(f"jaxcpi.formats.{library}.{name}")


def read_trees(library: str, data: bytes) -> tuple[Any, Forest]:
    """A library's file as its reader parses it, and as trees that are checked to have no cycles."""
    reader = module_of(library, "read")
    forest = reader.forest_in(stored := reader.parse(data))
    splits_by_level(forest)
    return stored, forest


def unknown_objective(objective: str) -> InputError:
    return InputError(
        f"The model's objective is {quoted(objective)}, and jaxcpi trains only classifiers and regressions with one "
        "output and a built-in objective anew. Give its training code with --train."
    )


@contextmanager
def refusing_load_errors(path: object) -> Iterator[None]:
    """A library's own error about a file becomes one message, without its stack trace."""
    with refusing_damage(path):
        try:
            yield
        except Exception as error:
            if type(error).__module__.lstrip("_").partition(".")[0] not in BOOSTING:
                raise
            cause = re.sub(r"^.*\.(h|cc|cpp):\d+: ", "", str(error).partition("\n")[0])
            raise Damaged(f"its library cannot read it ({cause[:120]})") from None

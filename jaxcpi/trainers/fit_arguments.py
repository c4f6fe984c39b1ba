"""How a scikit-learn-style estimator is told of row weights and of customers."""

import inspect
from typing import Any, NamedTuple

from sklearn.model_selection import GroupKFold, StratifiedGroupKFold

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.formats.sklearn.fitted import library_of, parts_of, settings_of

_FOLDS = 5


class RoleArguments(NamedTuple):
    arguments: dict[str, str]
    """From a field of ``RowRoles`` to the argument of ``fit`` that takes it."""
    changes: dict[str, Any]
    """To the estimator's settings."""
    notes: list[str]


def role_arguments(estimator: Any, dataset: Dataset) -> RoleArguments:
    """Raises ``InputError`` if the table has weights, and the estimator takes none."""
    found = RoleArguments({}, {}, [])
    prefix, last = _last_step(estimator)
    if dataset.weights is not None:
        inner_prefix, inner = _last_step(last.estimator) if _is_search(last) else ("", last)
        if "sample_weight" not in inspect.signature(inner.fit).parameters:
            raise InputError(f"{type(inner).__name__} takes no sample_weight, so it cannot be trained with --weight.")
        found.arguments["weights"] = f"{prefix}{inner_prefix}sample_weight"
    if dataset.customers is None:
        return found
    if _is_search(last) and (last.cv is None or isinstance(last.cv, int) or "Group" in type(last.cv).__name__):
        found.arguments["customers"] = f"{prefix}groups"
        if "Group" not in type(last.cv).__name__:
            found.changes[f"{prefix}cv"] = (StratifiedGroupKFold if dataset.classes else GroupKFold)(last.cv or _FOLDS)
    for part in parts_of(estimator):
        if _holds_rows_out(part) and not (part is last and "customers" in found.arguments):
            found.notes.append(
                f"{type(part).__name__} holds rows out by itself, and not by --id, so it may overfit. "
                "To split by customer there, give your training code with --train."
            )
    return found


def _last_step(estimator: Any) -> tuple[str, Any]:
    """A pipeline's last estimator, and the prefix by which the pipeline passes arguments to it."""
    if not hasattr(estimator, "steps"):
        return "", estimator
    name, step = estimator.steps[-1]
    prefix, last = _last_step(step)
    return f"{name}__{prefix}", last


def _is_search(estimator: Any) -> bool:
    return any(kind.__name__ == "BaseSearchCV" for kind in type(estimator).__mro__)


def _holds_rows_out(part: Any) -> bool:
    settings = settings_of(part) if library_of(part) == "sklearn" else {}
    stops = settings.get("early_stopping", settings.get("n_iter_no_change") if "validation_fraction" in settings else 0)
    return "cv" in settings or bool(stops)

"""What an estimator is fitted on: the user's own columns or their encoding, and the classes as the user spells them."""

import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.fitted import library_of, parts_of
from jaxcpi.tables.own import own_frame, own_names

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Dataset
    from jaxcpi.tables.table import Table

_READ_COLUMNS = ("ColumnTransformer", "OneHotEncoder", "OrdinalEncoder", "TargetEncoder", "FunctionTransformer")
_NAME_CATEGORIES = ("categorical_features", "enable_categorical", "categorical_feature", "cat_features")


def _picks_columns(part: Any) -> bool:
    """Whether it picks or encodes columns itself, as a step from outside scikit-learn is taken to."""
    foreign = hasattr(part, "transform") and library_of(part) not in ("sklearn", "imblearn")
    return foreign or any(kind.__name__ in _READ_COLUMNS for kind in type(part).__mro__)


def _reads_categories(part: Any, table: "Table") -> bool:
    return any(_asks_for_categories(part, name, table) for name in _NAME_CATEGORIES)


def _asks_for_categories(part: Any, name: str, table: "Table") -> bool:
    value: Any = getattr(part, name, None)
    if value is not True:
        return np.ndim(value) == 1 and len(value) > 0
    if not _on_by_default(part, name):
        return True
    # Newer XGBoost has categories on by default. That is a wish for them only if the user's frame marks some.
    return table.source is not None and not own_frame(table).select_dtypes("category").empty


def _on_by_default(part: Any, name: str) -> bool:
    settings = (inspect.signature(kind.__init__).parameters for kind in type(part).__mro__)  # type: ignore[misc]
    return next((own[name].default is True for own in settings if name in own), False)


def inputs_of(estimator: Any, dataset: "Dataset") -> Any:
    """A frame of raw columns, or a matrix. A column that the reader left out is there only if it is asked for."""
    table, parts = dataset.table, parts_of(estimator)
    categorical = table is not None and any(_reads_categories(part, table) for part in parts)
    if table is None or not (categorical or any(map(_picks_columns, parts))):
        return dataset.x.reshape(len(dataset.x), -1)
    picked, names = list(_picked(estimator)), own_names(table)
    left_out = [name for name, kind in table.kinds.items() if kind == "ignored" and names[name] not in picked]
    if left_out and any(isinstance(pick, int | slice) and pick not in names.values() for pick in picked):
        raise InputError(
            f"The estimator picks columns by position, but {left_out[0]!r} is left out, which shifts them. "
            "Pick them by name."
        )
    wanted = [
        name in dataset.columns or (kind == "ignored" and name not in left_out) for name, kind in table.kinds.items()
    ]
    frame = own_frame(table, categorical)
    return frame.iloc[dataset.rows, np.flatnonzero(wanted)].reset_index(drop=True)


def _picked(estimator: Any) -> Iterator[Any]:
    for part in parts_of(estimator):
        for _, _, columns in getattr(part, "transformers", ()):
            yield from np.array(columns, object).ravel().tolist()


def class_values(dataset: "Dataset") -> np.ndarray:
    """The classes, with the type that they have in the user's data, so that ``class_weight`` and ``score`` work."""
    names, table = np.array(dataset.classes, object), dataset.table
    if table is None or table.source is None or dataset.rows is None:
        whole = all(name.lstrip("-").isdecimal() and len(name) < 16 and str(int(name)) == name for name in names)
        return names.astype(np.int64) if whole else names
    first = dataset.rows[np.unique(dataset.y, return_index=True)[1]]
    values = own_frame(table).iloc[first, list(table.kinds).index(dataset.label)].tolist()
    if all(isinstance(value, str) for value in values):
        return np.array(values, object)
    # scikit-learn takes fractions for a quantity.
    return np.array(values) if all(isinstance(value, int | float) and value % 1 == 0 for value in values) else names

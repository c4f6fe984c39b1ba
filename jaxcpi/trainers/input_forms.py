"""What an estimator is fitted on: the user's own columns or their encoding, and the classes as the user spells them."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.columns import Columns
from jaxcpi.formats.forest.boosters import BOOSTING
from jaxcpi.formats.sklearn.fitted import library_of, parts_of, picks_columns, unfitted_copy
from jaxcpi.tables.own import own_frame, own_names

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Dataset
    from jaxcpi.tables.table import Table

_ABOUT_COLUMNS = (
    *(
        "monotone_constraints",
        "monotonic_cst",
        "monotone_constraint",
        "mc",
        "interaction_constraints",
        "interaction_cst",
    ),
    *("categorical_features", "categorical_feature", "cat_features", "text_features", "ignored_features"),
    *("feature_weights", "feature_types", "feature_contri", "max_bin_by_feature", "per_float_feature_quantization"),
    *("cegb_penalty_feature_lazy", "cegb_penalty_feature_coupled", "first_feature_use_penalties"),
)
_NAME_CATEGORIES = ("categorical_features", "enable_categorical", "categorical_feature", "cat_features")


def _reads_categories(part: Any, table: "Table") -> bool:
    return any(_asks_for_categories(part, name, table) for name in _NAME_CATEGORIES)


def _asks_for_categories(part: Any, name: str, table: "Table") -> bool:
    value: Any = getattr(part, name, part.get_params().get(name) if library_of(part) == "catboost" else None)
    if value is not True:
        return np.ndim(value) == 1 and len(value) > 0
    if not _on_by_default(part, name):
        return True
    # Newer XGBoost has categories on by default. That is a wish for them only if the user's frame marks some.
    return table.source is not None and not own_frame(table).select_dtypes("category").empty


def _on_by_default(part: Any, name: str) -> bool:
    settings = (inspect.signature(kind.__init__).parameters for kind in type(part).__mro__)  # type: ignore[misc]
    return next((own[name].default is True for own in settings if name in own), False)


class InputForm(NamedTuple):
    """One form in which an estimator might take the table."""

    columns: Columns | None
    """None for the encoder's matrix."""
    bare: bool = False
    """Whether the fitted estimator needs no step before it."""


def input_forms_for(estimator: Any, dataset: "Dataset") -> list[InputForm]:
    """The forms to try, from the owner's frame as it is to jaxcpi's encoding of it."""
    table, parts = dataset.table, parts_of(estimator)
    if table is None:
        return [InputForm(None)]
    by_itself = any(picks_columns(part) for part in parts)
    categorical = any(_reads_categories(part, table) for part in parts)
    names = _names(estimator, dataset)
    own = Columns(
        names=names,
        parsed=False,
        hashed="catboost" in map(library_of, parts),
        whole=tuple(names[group.column] for group in dataset.groups if group.column in names),
    )
    parsed = replace(own, parsed=True)
    if by_itself or categorical:
        first = parsed if table.source is None and categorical else own
        others = [InputForm(parsed)] if first is own and categorical else []
        return [InputForm(first, bare=True), *others]
    # Whoever says how to read a frame does not want it as it is.
    as_it_is = table.source is not None and not (table.options.kinds or table.options.missing)
    # scikit-learn would take a category such as "3" for a number.
    plain = "category" not in map(table.kinds.get, names) or library_of(estimator) in BOOSTING
    forms = [InputForm(columns) for columns, possible in ((own, as_it_is), (parsed, plain)) if possible]
    return [*forms, InputForm(None)]


def told_of_categories(estimator: Any, form: InputForm, dataset: "Dataset") -> Any:
    """XGBoost and CatBoost take the categories that jaxcpi has read only if they are told to."""
    if form.columns is None or dataset.table is None or not form.columns.parsed or form.columns.layout:
        return estimator
    texts = [own for name, own in form.columns.names.items() if dataset.table.kinds[name] == "category"]
    if not texts or library_of(estimator) not in ("xgboost", "catboost") or estimator.get_params().get("cat_features"):
        return estimator
    told = {"enable_categorical": True} if library_of(estimator) == "xgboost" else {"cat_features": texts}
    return unfitted_copy(estimator).set_params(**told)


def inputs_in(columns: Columns | None, dataset: "Dataset") -> Any:
    """All rows, as a frame or as a matrix."""
    if columns is None or dataset.table is None or dataset.rows is None:
        return dataset.x.reshape(len(dataset.x), -1)
    return columns.of_table(dataset.table, dataset.rows)


def _names(estimator: Any, dataset: "Dataset") -> dict[str, Any]:
    """A column that the reader left out is there only if the estimator names it, or needs it to keep places."""
    assert dataset.table is not None
    table, picked, names = dataset.table, list(_picked(estimator)), own_names(dataset.table)
    left_out = [name for name, kind in table.kinds.items() if kind == "ignored" and names[name] not in picked]
    by_place = any(isinstance(pick, int | slice) and pick not in names.values() for pick in picked)
    if by_place or any(_by_place(value) for value in column_settings(estimator).values()):
        left_out = [name for name in left_out if table.frame[name].nunique() > 1 and table.reasons[name] != "asked"]
        if left_out:
            raise InputError(
                f"The estimator refers to columns by position, but {left_out[0]!r} is left out as "
                f"{table.reasons[left_out[0]]}, which shifts them. Refer to them by name, or remove that column."
            )
        left_out = [name for name, reason in table.reasons.items() if reason == "asked" and names[name] not in picked]
    ignored = {name for name, kind in table.kinds.items() if kind == "ignored"} - {*left_out, *dataset.dropped}
    return {name: own for name, own in names.items() if name in dataset.columns or name in ignored}


def column_settings(estimator: Any) -> dict[str, Any]:
    """The settings that refer to columns."""
    given = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return {
        name: value
        for name, value in given.items()
        if name.rpartition("__")[2] in _ABOUT_COLUMNS and _refers_to_columns(value)
    }


def _refers_to_columns(value: Any) -> bool:
    if isinstance(value, str):
        return any(map(str.isdigit, value))
    return hasattr(value, "__len__") and len(value) > 0


def _by_place(value: Any) -> bool:
    if isinstance(value, str | Real):
        return not str(value).strip("0123456789-.,:()[] ")
    return any(not isinstance(each, str) and _by_place(each) for each in value)


def check_encodable(estimator: Any, dataset: "Dataset", cause: str) -> None:
    """Refuse the encoder's matrix where a setting would then land on another column."""
    shifted = [name for name, where in dataset.columns.items() if where.stop - where.start != 1]
    for name, value in column_settings(estimator).items():
        for_inputs = np.ndim(np.array(value, object)) == 1 and len(value) == dataset.x.shape[1] != len(dataset.columns)
        if not _by_place(value) or (shifted and not for_inputs):
            raise InputError(
                f"{cause} jaxcpi could encode the columns, but {name} refers to them, and would then miss its mark. "
                "Give a frame that the estimator can fit, or put it in a pipeline that encodes the columns."
            )


def _picked(estimator: Any) -> Iterator[Any]:
    for part in parts_of(estimator):
        for _, _, columns in getattr(part, "transformers", ()):
            yield from np.array(columns, object).ravel().tolist()


def own_labels(dataset: "Dataset", index: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A draw's labels as places among the classes, or as a quantity in its own units."""
    if (target := dataset.target) is None:
        return labels
    return np.where(labels == dataset.labels[index], target.values[index], labels * target.scale + target.mean)


def class_values(dataset: "Dataset") -> np.ndarray:
    """The classes, with the type that they have in the user's data, so that ``class_weight`` and ``score`` work."""
    names, table = np.array(dataset.classes, object), dataset.table
    if dataset.target is not None:
        return names
    if table is None or table.source is None or dataset.rows is None:
        whole = all(name.lstrip("-").isdecimal() and len(name) < 16 and str(int(name)) == name for name in names)
        return names.astype(np.int64) if whole else names
    first = dataset.rows[np.unique(dataset.y, return_index=True)[1]]
    values = own_frame(table).iloc[first, list(table.kinds).index(dataset.label)].tolist()
    if all(isinstance(value, str) for value in values):
        return np.array(values, object)
    # scikit-learn takes fractions for a quantity.
    return np.array(values) if all(isinstance(value, int | float) and value % 1 == 0 for value in values) else names

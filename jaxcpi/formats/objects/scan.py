"""What a fitted object states. It goes by class names and attributes alone, so that a skops file need not be loaded."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np

from jaxcpi.formats.forest.boosters import module_of, read_trees
from jaxcpi.formats.objects.walk import stored_in
from jaxcpi.formats.safetensors.scan import scan_tensors
from jaxcpi.formats.scanning.columns import TracedColumn, TracedColumns, add_moments, named, numbered
from jaxcpi.formats.scanning.encoder import scan_encoder
from jaxcpi.formats.sklearn import scan_trees as forests
from jaxcpi.formats.sklearn.fitted import library_of
from jaxcpi.formats.sklearn.scan_steps import RULES, add_row_counts
from jaxcpi.formats.statement import (
    BY_NAME,
    CATEGORIES,
    DEVIATION,
    LABEL_MEAN,
    LABEL_RATE,
    MEAN,
    ROWS,
    SEED,
    STORED_ROWS,
    WEIGHTED,
    ScanResult,
    Statement,
    about,
)

_DEEPEST = 40
_MOST_MEMBERS = 5
_SAMPLE_MARGIN = 0.1
"""In standard deviations."""
_SOME_ROWS = "the rows of this part of the ensemble are like all rows"
_BOOSTERS = {"lightgbm": ("_handle", "handle"), "xgboost": ("handle",), "catboost": ("__model",)}
_WITH_TREES = ("DecisionTree", "ExtraTree", "RandomForest", "GradientBoosting", "Bagging")
_ON_ALL_ROWS = re.compile(
    r"(Voting|Stacking)\w*\.(estimators_|final_estimator_)|\w+\.best_estimator_|GradientBoosting\w*\.init_"
    r"|FrozenEstimator\.estimator|FixedThresholdClassifier\.estimator_"
)
"""The parts of scikit-learn's own estimators that are fitted on all their rows, as class and attribute."""
_ARRAY_LIBRARIES = ("pandas", "scipy", "numpy", "jax", "jaxlib")
_ANY_COLUMNS = ("final_estimator_", "_scaler", "init_")
_SKIPPED = ("named_estimators_", "_preprocessor", "_bin_mapper", "train_set", "valid_sets", "_tree", "indicator_")
_NAMED_MEAN = re.compile(r"_*(\w+_)?(means?|averages?)_?")


def kinds_of(part: Any) -> list[str]:
    return [kind.__name__ for kind in type(part).__mro__]


def booster_in(part: Any) -> tuple[str, bytes] | None:
    """If it is a boosting library's model, the library and the file that it would save."""
    library = next((name for name in map(library_of, type(part).__mro__) if name in _BOOSTERS), None)
    if library is None or not any(kind == "Booster" or kind.startswith("CatBoost") for kind in kinds_of(part)):
        return None
    if hasattr(part, "save_model"):
        fitted = getattr(part, "is_fitted", lambda: True)()
        return (library, module_of(library, "read").saved(part)) if fitted else None
    saved = next((vars(part)[name] for name in _BOOSTERS[library] if vars(part).get(name)), None)
    return None if saved is None else (library, saved.encode() if isinstance(saved, str) else bytes(saved))


def scan_object(found: ScanResult, model: Any) -> None:
    _Walk().visit(found, model, None, 0, first=True)


def _is_part(value: Any) -> bool:
    plain = isinstance(value, type | ModuleType) or library_of(value) in _ARRAY_LIBRARIES
    return hasattr(value, "__dict__") and not plain and not hasattr(value, "__code__")


def parts_in(value: Any, depth: int = 0) -> Iterator[Any]:
    """The objects in a value, or in its lists and mappings."""
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        items = value.values() if isinstance(value, Mapping) else value
        items = (items.ravel() if items.dtype == object else ()) if isinstance(items, np.ndarray) else items
        for item in items if depth < 4 else ():
            yield from () if isinstance(item, str | int | float) else parts_in(item, depth + 1)
    elif _is_part(value):
        yield value


def is_fitted(part: Any) -> bool:
    return any(name.endswith("_") and not name.startswith("__") for name in vars(part))


def holds_a_fit(model: Any) -> bool:
    """An estimator must have learned something. Any other object with attributes may be a model."""
    if not hasattr(model, "get_params") or isinstance(model, type):
        return bool(next(parts_in(model), None) is not None or dict(_tensors_in(model)))
    if library_of(model) == "catboost":
        return bool(model.is_fitted())
    inner = [each for each in parts_in(vars(model)) if hasattr(each, "get_params")]
    return is_fitted(model) or bool(getattr(model, "_Booster", None)) or any(map(holds_a_fit, inner))


@dataclass
class _Walk:
    met: dict[int, Any] = field(default_factory=dict)

    def visit(
        self, found: ScanResult, part: Any, columns: TracedColumns, depth: int, first: bool = False
    ) -> TracedColumns:
        """Returns the columns that it passes on. ``first`` says that it is given the model's own inputs."""
        if id(part) in self.met or depth > _DEEPEST:
            return None
        self.met[id(part)], kinds, state = part, kinds_of(part), dict(getattr(part, "__dict__", {}))
        if found.classes is None and "Pipeline" not in kinds:
            found.classes = _classes_of(part)
        if (booster := booster_in(part)) is not None:
            stored, forest = read_trees(*booster)
            if columns is None and not first and forest.names is None:
                columns = numbered(forest.features, "booster")
            module_of(booster[0], "scan").scan(found, stored, forest, columns)
            return None
        if tensors := dict(_tensors_in(part)):
            scan_tensors(
                found, {name: np.shape(each) for name, each in tensors.items()}, lambda name: _as_array(tensors[name])
            )
            return None
        if "Encoder" in kinds and hasattr(part, "to_dict"):
            return scan_encoder(found, part.to_dict())
        if "Pipeline" in kinds:
            return self._pipeline(found, [step for _, step in part.steps if _is_part(step)], columns, depth, first)
        columns = _arriving(found, part, columns, first)
        outputs = self._own(found, part, state, columns, depth)
        add_row_counts(found, state, f"the {kinds[0]}")
        inner = {name: parts for name, value in state.items() if (parts := list(parts_in(value))) or name in _SKIPPED}
        if isinstance(part, Mapping | list | tuple):
            inner["items"] = list(parts_in(part))
        _plain_values(found, part, {name: value for name, value in state.items() if name not in inner}, columns)
        for name in (name for name in inner if name not in _SKIPPED):
            # What an object of another library holds is taken to be the model itself.
            whole = library_of(part) != "sklearn" or bool(_ON_ALL_ROWS.fullmatch(f"{kinds[0]}.{name}"))
            whole = whole and getattr(part, "n_iter_no_change", None) is None
            same_inputs = name not in _ANY_COLUMNS and not hasattr(part, "estimators_features_")
            for each in inner[name][: None if whole else _MOST_MEMBERS]:
                nested, given = ScanResult(classes=found.classes), columns if same_inputs else None
                passed = self.visit(nested, each, given, depth + 1, first and same_inputs and not columns)
                found.include(nested, (lambda told: told) if whole else _from_some_rows(nested, kinds[0]))
                found.classes = nested.classes if found.classes is None and whole else found.classes
                outputs = passed if kinds[0] == "EncodeColumns" else outputs
        return outputs

    def _own(
        self, found: ScanResult, part: Any, state: dict[str, Any], columns: TracedColumns, depth: int
    ) -> TracedColumns:
        """What it states by itself. Trees and steps that are dealt with here are taken out of ``state``."""
        kinds, members = kinds_of(part), list(parts_in(state.get("estimators_", ()))) or [part]
        if columns is None or not is_fitted(part):
            return None
        plain = any(kind.startswith(_WITH_TREES) for kind in kinds) and library_of(part) != "imblearn"
        if plain and all(hasattr(each, "tree_") for each in members):
            forests.scan_trees(found, part, members, columns, any(map(re.compile("GradientBoosting").match, kinds)))
        elif state.get("_predictors"):
            forests.scan_histograms(found, part, columns)
        elif "ColumnTransformer" in kinds:
            del state["transformers"]
            return self._side_by_side(found, state.pop("transformers_"), columns, depth)
        elif "FeatureUnion" in kinds:
            return self._side_by_side(
                found, [(*pair, slice(None)) for pair in state.pop("transformer_list")], columns, depth
            )
        elif "FunctionTransformer" in kinds:
            return columns if part.func is None else [column.after("function") for column in columns]
        else:
            rule = next((RULES[kind] for kind in kinds if kind in RULES), None)
            return None if rule is None else rule(found, part, columns, f"the {kinds[0]}")
        for name in ("estimators_", "tree_", "_predictors"):
            state.pop(name, None)
        return None

    def _pipeline(
        self, found: ScanResult, steps: Sequence[Any], columns: TracedColumns, depth: int, first: bool
    ) -> TracedColumns:
        if found.classes is None and steps:
            found.classes = _classes_of(steps[-1])
        resampled = False
        for step in steps:
            if library_of(step) == "imblearn" and hasattr(step, "sampling_strategy_"):
                resampled = True
                continue
            nested = ScanResult(classes=found.classes)
            columns, first = self.visit(nested, step, columns, depth + 1, first), False
            found.include(nested, _after_resampling if resampled else lambda told: told)
            found.classes = nested.classes if found.classes is None else found.classes
        return columns

    def _side_by_side(
        self, found: ScanResult, steps: Sequence[Any], columns: Sequence[TracedColumn], depth: int
    ) -> TracedColumns:
        outputs: list[TracedColumns] = []
        for _, step, picked in steps:
            own = _picked(columns, picked)
            if own != [] and step != "drop":
                outputs.append(own if isinstance(step, str) else self.visit(found, step, own, depth + 1))
        return None if None in outputs else [column for each in outputs for column in each or ()]


def _classes_of(part: Any) -> list[str] | None:
    """None if it does not tell."""
    state, kinds = getattr(part, "__dict__", {}), kinds_of(part)
    classes = state.get("classes_", state.get("_classes"))
    if isinstance(classes, np.ndarray):
        return list(map(str, classes.tolist()))
    return [] if any(kind.endswith(("Regressor", "RegressorMixin")) for kind in kinds) else None


def _arriving(found: ScanResult, part: Any, columns: TracedColumns, first: bool) -> TracedColumns:
    state = getattr(part, "__dict__", {})
    names, count = state.get("feature_names_in_"), state.get("n_features_in_")
    if columns is not None and count in (None, len(columns)):
        return columns
    if names is not None:
        return named(found, [TracedColumn(str(name)) for name in names])
    if not isinstance(count, int | np.integer) or not 0 < count <= 1_000_000:
        return None
    return named(found, numbered(int(count))) if first else numbered(int(count), type(part).__name__)


def _picked(columns: Sequence[TracedColumn], picked: Any) -> list[TracedColumn] | None:
    places = {column.name: place for place, column in enumerate(columns)}
    if isinstance(picked, slice):
        start, stop = (
            places.get(end, -2) + extra if isinstance(end, str) else end
            for end, extra in ((picked.start, 0), (picked.stop, 1))
        )
        return list(columns[start : stop : picked.step])
    picked = picked.data if hasattr(picked, "future_dtype") else picked  # How scikit-learn 1.5 lists the remainder.
    keys = [picked] if isinstance(picked, str | int) else list(picked)
    if keys and isinstance(keys[0], bool | np.bool_):
        return [column for column, keep in zip(columns, keys, strict=True) if keep]
    if any(isinstance(key, str) and key not in places for key in keys):
        return None
    return [columns[places[key] if isinstance(key, str) else key] for key in keys]


def _plain_values(found: ScanResult, part: Any, state: dict[str, Any], columns: TracedColumns) -> None:
    """Seeds, training rows and means among the attributes that hold no other fitted part."""
    shell = type(type(part).__name__, (), {})()
    vars(shell).update(state)
    rows = next((int(each.low or 0) for each in found.statements if each.figure == ROWS and each.width == 0), -1)
    names = None if columns is None else [column.name for column in columns]
    stored, owner = stored_in(shell, names, rows), f"the {type(part).__name__}"
    for path, seed in stored.seeds.items():
        if is_fitted(part) or library_of(part) not in ("sklearn", *_BOOSTERS):
            found.add_seed(seed, f"{owner}'s {path.strip('._')}")
    for place in stored.rows:
        array = state.get(place.attribute)
        count = float(array.shape[0]) if hasattr(array, "shape") else None  # type: ignore[union-attr]
        found.add(Statement(figure=STORED_ROWS, low=count, high=count, where=place.words))
    for unread in stored.unread:
        found.note(f"Not read: {unread}.")
    for place, value in stored.numbers.items() if library_of(part) not in ("sklearn", "jaxcpi", *_BOOSTERS) else ():
        about_the_array = place.entry in ("size", "its mean") or ".index" in place.path
        if _NAMED_MEAN.fullmatch(place.attribute) and not about_the_array:
            column = named(found, [TracedColumn(place.entry or place.attribute)])
            add_moments(found, column, value, None, f"{owner}'s {place.attribute}", assumes=(BY_NAME,))


def _from_some_rows(nested: ScanResult, owner: str) -> Callable[[Statement], Statement | None]:
    """A member of an ensemble, or a fold's model, may have had a sample of the rows, and other labels."""
    spreads = {each.column: each.high or 0 for each in nested.statements if each.figure == DEVIATION}

    def change(told: Statement) -> Statement | None:
        if told.figure == ROWS:
            return replace(told, high=None)
        if told.figure in (SEED, CATEGORIES, STORED_ROWS) or _SOME_ROWS in told.assumes:
            return told
        of_label, of_column = told.figure in (LABEL_RATE, LABEL_MEAN, WEIGHTED), told.figure in (MEAN, DEVIATION)
        if of_label and not (told.is_share and "Calibrated" in owner):
            return None
        if of_column and told.column not in spreads:
            return None
        if (told.is_share or of_column) and told.low is not None and told.high is not None:
            margin = _SAMPLE_MARGIN * (0.5 if told.is_share else spreads[told.column])
            wider = about(told.figure, (told.low + told.high) / 2, told.width / 2 + margin, "")
            told = replace(told, low=wider.low, high=wider.high)
        return replace(told, estimate=True, assumes=(*told.assumes, _SOME_ROWS))

    return change


def _after_resampling(told: Statement) -> Statement:
    return replace(
        told, estimate=True, assumes=(*told.assumes, "the rows are counted after the pipeline has resampled them")
    )


def _tensors_in(part: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """A network's arrays by name: PyTorch's, Keras's, or those of nested mappings, as Flax has them."""
    if callable(getattr(part, "state_dict", None)) and hasattr(part, "forward"):
        yield from part.state_dict().items()
    elif library_of(part) == "keras" or hasattr(type(part), "non_trainable_weights"):
        yield from ((str(each.path), each.value) for each in getattr(part, "weights", ()))
    elif isinstance(part, Mapping) and path.count(".") < _DEEPEST:
        for key, item in part.items():
            is_array = hasattr(item, "shape") and hasattr(item, "dtype")
            yield from [(f"{path}{key}", item)] if is_array else _tensors_in(item, f"{path}{key}.")


def _as_array(tensor: Any) -> np.ndarray:
    return np.asarray(tensor.detach().cpu().double() if hasattr(tensor, "detach") else tensor, float)

"""Every number that a fitted object stores, nested parts included, for the audit's attacks to read.

Checkpoints are named after the places of these numbers, so their names and their order must not change. Worker
processes import this module, so it needs no JAX.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcpi.formats.forest.boosters import module_of
from jaxcpi.formats.forest.figures import Focus, figures_of
from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.objects.traversal import CLOCK_NAME, SEED_NAME, Names, Traversal, inside, state_of
from jaxcpi.formats.sklearn import trees as sklearn_trees
from jaxcpi.formats.sklearn.fields import STORED_ROWS_FIELDS
from jaxcpi.formats.sklearn.fitted import INSTALLED, library_of

_LARGEST_ARRAY = 20_000
_MOST_NUMBERS = 60_000
_MOST_TEXTS = 1_000
_LONGEST_TEXT = 100_000
_PER_ROW_SCORES = ("oob_decision_function_", "label_distributions_")
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_BOOSTERS = {("lightgbm", "Booster"), ("xgboost", "Booster"), ("catboost", "CatBoost")}


@dataclass
class StoredContents:
    numbers: dict[Place, float] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)
    """Parts that cannot be read, in words."""
    summarized: dict[Place, tuple[int, ...]] = field(default_factory=dict)
    """Arrays that are too large to list, with their shapes."""
    seeds: dict[str, float] = field(default_factory=dict)
    """Seeds by path. A generator's state is NaN."""
    rows: list[Place] = field(default_factory=list)
    """Where training rows are kept."""
    fitted: list[str] = field(default_factory=list)
    """The classes of the parts that have been fitted."""


def stored_in(
    value: Any, names: Sequence[str] | None = None, rows: int = -1, focus: Focus | None = None
) -> StoredContents:
    """Its numbers, each under a name that is the same from one fit to the next.

    Args:
        value: Any object.
        names: Those of its inputs. They keep numbers in line where a rare category is in one fit and not in another.
        rows: How many rows it was fitted on.
        focus: For trees, the shares to work out with most care.
    """
    walk = _NumberLister(rows, focus or Focus())
    walk.visit(value, Place("", type(value).__name__, "value"), None if names is None else list(map(str, names)), 0)
    return walk.found


class _NumberLister(Traversal):
    def __init__(self, rows: int, focus: Focus) -> None:
        super().__init__()
        self.rows, self.focus, self.found = rows, focus, StoredContents()

    def on_number(self, value: float, at: Place) -> None:
        self.found.numbers[at] = value

    def on_seed(self, value: float, at: Place) -> None:
        self.found.seeds[at.path] = value

    def on_size(self, size: int, at: Place) -> None:
        self.found.numbers[inside(at, ".size", "size")] = size

    def on_unreadable(self, at: Place) -> None:
        self.found.unread.append(at.words)

    def on_text(self, text: str, at: Place) -> None:
        numbers = _NUMBER.findall(text[:_LONGEST_TEXT])
        for place, number in enumerate(numbers[:_MOST_TEXTS]):
            self.found.numbers[at._replace(path=f"{at.path}#{place}")] = float(number)
        if len(text) > _LONGEST_TEXT or len(numbers) > _MOST_TEXTS:
            self.found.unread.append(f"{at.words}, a long text")

    def on_texts(self, texts: Sequence[str], at: Place) -> None:
        """Their order may be that of their frequency, and a list that repeats them holds the frequency itself."""
        distinct, first, counts = np.unique(np.array(texts, object), return_index=True, return_counts=True)
        for top in np.argsort(-counts, kind="stable")[:_MOST_TEXTS]:
            figure = 1 + first[top] if len(distinct) == len(texts) else counts[top] / len(texts)
            self.found.numbers[inside(at, "", distinct[top])] = float(figure)
        only_names = at.attribute == "feature_names_in_" or list(texts) == distinct.tolist()
        if len(distinct) > _MOST_TEXTS and not only_names:
            self.found.unread.append(f"{at.words}, a long list of texts")

    def on_series(self, series: pd.Series, at: Place, names: Names, depth: int) -> None:
        if len(series) > _MOST_TEXTS or len(series) == self.rows:
            self.array(np.asarray(series), at, names, depth)
        else:
            self.visit(dict(zip(map(str, series.index), series.tolist(), strict=True)), at, None, depth)
            self.visit(list(map(str, series.index)), inside(at, ".index"), None, depth)

    def on_object_array(self, array: np.ndarray, at: Place, names: Names, depth: int) -> None:
        if array.ndim == 2 and len(array) == self.rows:
            self.on_frame(pd.DataFrame(array).infer_objects(), at, depth)
        else:
            self.items(array.ravel().tolist(), at, names, depth)

    def on_frame(self, frame: pd.DataFrame, at: Place, depth: int) -> None:
        if len(frame) == self.rows:
            self.found.rows.append(at)
        for place, name in enumerate(frame.columns):
            self.visit(frame.iloc[:, place], inside(at, f"[{name}]", str(name)), None, depth)

    def on_array(self, array: Any, at: Place, names: Names) -> None:
        numbers, shape, size = self.found.numbers, array.shape, int(np.prod(array.shape))
        if not size or SEED_NAME.search(at.attribute):
            self.found.seeds |= {at.path: float(np.sum(array))} if size else {}
            return
        per_row = len(shape) > 0 and shape[0] == self.rows
        kept = len(shape) > 1 and (
            at.attribute in STORED_ROWS_FIELDS or (per_row and at.attribute not in _PER_ROW_SCORES)
        )
        if kept and shape[1] > 1:
            self.found.rows.append(at)

        def labels(axis: int) -> list[str]:
            named = names is not None and shape[axis] == len(names) and len(names) not in shape[axis + 1 :]
            return names if named and names else list(map(str, range(shape[axis])))

        if size > 1:
            numbers[inside(at, ".mean", "its mean")] = float(array.mean())
            numbers[inside(at, ".size", "size")] = size
        if len(shape) == 2 and shape[0] > 2 and shape[1] <= _LARGEST_ARRAY:
            for label, mean in zip(labels(1), np.ravel(array.mean(axis=0)).tolist(), strict=True):
                numbers[inside(at, ".mean", f"{label}, on average")] = mean
        if size > _LARGEST_ARRAY or len(numbers) + size > _MOST_NUMBERS or per_row or kept:
            self.found.summarized |= {} if per_row or kept else {at: shape}
            return
        entries = [at.entry]
        for axis in (axis for axis, length in enumerate(shape) if length > 1):
            entries = [f"{entry}, {label}" if entry else label for entry in entries for label in labels(axis)]
        values = np.ravel(array.toarray() if sparse.issparse(array) else array).astype(float).tolist()
        numbers.update(zip((Place(*at[:3], entry) for entry in entries), values, strict=True))

    def on_object(self, value: Any, at: Place, names: Names, depth: int) -> None:
        owner, kinds = type(value).__name__, {(library_of(kind), kind.__name__) for kind in type(value).__mro__}
        here = Place(at.path, owner, "trees")
        if booster := kinds & _BOOSTERS:
            if getattr(value, "is_fitted", lambda: True)():
                self.found.fitted.append(owner)
                self._forest(module_of(min(booster)[0], "read").from_booster(value), here, names)
            if hasattr(value, "get_params"):
                self.mapping(value.get_params(), here._replace(attribute="_settings"), names, depth)
            return
        if (state := state_of(value)) is None:
            self.found.unread.append(f"{at.words}, a {owner}")
            return
        if (code := _own_code(type(value))) and id(type(value)) not in self.met:
            self.met[id(type(value))] = type(value)
            self.mapping(code, Place(f"{at.path}.class", owner, "code"), None, depth)
        if hasattr(value, "fit") and any(map(_is_learned, state.items())):
            self.found.fitted.append(owner)
        if (own := state.get("feature_names_in_")) is not None:
            names = list(map(str, own))
        elif names is not None and state.get("n_features_in_", len(names)) != len(names):
            names = None
        if (forest := _take_trees(value, state)) is not None:
            self._forest(forest, here, names)
        if ("sklearn", "Pipeline") in kinds:
            for name, step in state.pop("steps"):
                self.visit(step, Place(f"{at.path}[{name}]", owner, name), names, depth)
                names = _names_after(step, names)
        for name, item in state.items():
            if not CLOCK_NAME.search(name):
                self.visit(item, Place(f"{at.path}.{name}", owner, name), names, depth)

    def _forest(self, forest: Forest, at: Place, names: Names) -> None:
        if names is None or len(names) != forest.features or (forest.names or [""])[-1] == "a counter":
            names = list(forest.names or (f"input {place}" for place in range(forest.features)))
        for title, entries, values in figures_of(forest, names, self.focus):
            path = f"{at.path}.trees[{title}]"
            self.found.numbers.update(
                zip((Place(path, at.owner, title, e) for e in entries), values.tolist(), strict=True)
            )
        for title, item in forest.rest.items():
            self.visit(item, Place(f"{at.path}[{title}]", at.owner, title), None, 0)


def _is_learned(item: tuple[str, Any]) -> bool:
    name, value = item
    return name.endswith("_") and not name.startswith("__") and value is not None


def _own_code(kind: type) -> dict[str, Any]:
    """The methods and class attributes of a class that is no library's. A model's answers rest on these too."""
    methods = [part for part in vars(kind).values() if isinstance(part, FunctionType)]
    if library_of(kind) == "jaxcpi" or not any(not INSTALLED.search(method.__code__.co_filename) for method in methods):
        return {}
    return {
        name: part for name, part in vars(kind).items() if isinstance(part, FunctionType) or not name.startswith("_")
    }


def _take_trees(value: Any, state: dict[str, Any]) -> Forest | None:
    """A scikit-learn model's trees, which are then taken out of its state."""
    if library_of(value) == "sklearn" and state.get("_predictors"):
        del state["_predictors"]
        return sklearn_trees.from_histograms(value)
    if hasattr(state.get("tree_"), "children_left"):
        return sklearn_trees.from_trees([state.pop("tree_")], value.n_features_in_)
    members = state.get("estimators_")
    members = members.ravel().tolist() if isinstance(members, np.ndarray) else members
    if not (isinstance(members, list) and members and all(hasattr(each, "tree_") for each in members)):
        return None
    del state["estimators_"]
    state["seed"] = sum(each.random_state for each in members if isinstance(each.random_state, Real))
    trees = [each.tree_ for each in members]
    return sklearn_trees.from_trees(trees, value.n_features_in_, state.get("estimators_features_"))


def _names_after(step: Any, names: Names) -> Names:
    if not hasattr(step, "transform"):
        return names
    try:
        return list(map(str, step.get_feature_names_out(None if hasattr(step, "feature_names_in_") else names)))
    except Exception:  # A step need not name its outputs. If it keeps their number, it most likely keeps their order.
        return names

"""All that a fitted object stores, found by walking it as pickle would, nested parts included.

Worker processes import this module, so it needs no JAX.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcpi.formats.forest.boosters import module_of
from jaxcpi.formats.forest.figures import figures_of
from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.sklearn import trees as sklearn_trees
from jaxcpi.formats.sklearn.fitted import INSTALLED, library_of

_LARGEST_ARRAY = 20_000
_MOST_NUMBERS = 60_000
_MOST_TEXTS = 1_000
_DEEPEST = 60
_KEPT_ROWS = ("_fit_X", "support_vectors_", "X_train_", "X_", "X_fit_")
_PER_ROW_SCORES = ("oob_decision_function_", "label_distributions_")
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_SEED = re.compile(r"seeds?_?$|random_state_?$")
# Clocks would make two runs of one seed differ.
_CLOCKS = re.compile(r"(refit_time_|(mean|std)_(fit|score)_time|_sklearn_version)$")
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
    value: Any, names: Sequence[str] | None = None, rows: int = -1, cuts: Mapping[str, Sequence[float]] | None = None
) -> StoredContents:
    """Its numbers, each under a name that is the same from one fit to the next.

    Args:
        value: Any object.
        names: Those of its inputs. They keep numbers in line where a rare category is in one fit and not in another.
        rows: How many rows it was fitted on.
        cuts: For trees, the values of each input above which to count the rows.
    """
    walk = _Walk(rows, cuts or {})
    walk.visit(value, Place("", type(value).__name__, "value"), None if names is None else list(map(str, names)), 0)
    return walk.found


Names = list[str] | None


@dataclass
class _Walk:
    rows: int
    cuts: Mapping[str, Sequence[float]]
    found: StoredContents = field(default_factory=StoredContents)
    met: dict[int, Any] = field(default_factory=dict)
    """Objects are held, so that no other can take their ids."""

    def visit(self, value: Any, at: Place, names: Names, depth: int) -> None:
        if value is None or isinstance(value, type | ModuleType | BuiltinFunctionType | np.dtype | np.ufunc | property):
            return
        if isinstance(value, Real | np.bool_):
            if _SEED.search(at.attribute):
                self.found.seeds[at.path] = float(value)
            else:
                self.found.numbers[at] = float(value)
        elif isinstance(value, str):
            for place, text in enumerate(_NUMBER.findall(value[:100_000])[:_MOST_TEXTS]):
                self.found.numbers[at._replace(path=f"{at.path}#{place}")] = float(text)
            if len(value) > 100_000:
                self.found.unread.append(f"{at.words}, a long text")
        elif isinstance(value, np.random.RandomState | np.random.Generator):
            self.found.seeds[at.path] = np.nan
        elif isinstance(value, bytes | bytearray | memoryview) or depth > _DEEPEST:
            self.found.unread += [at.words] * (depth > _DEEPEST or len(value) > 0)
        elif id(value) not in self.met:
            self.met[id(value)] = value
            self._compound(value, at, names, depth + 1)

    def _compound(self, value: Any, at: Place, names: Names, depth: int) -> None:
        if isinstance(value, pd.DataFrame):
            self._frame(value, at, depth)
        elif isinstance(value, pd.Series) and len(value) <= _MOST_TEXTS and len(value) != self.rows:
            self.visit(dict(zip(map(str, value.index), value.tolist(), strict=True)), at, None, depth)
            self.visit(list(map(str, value.index)), _inner(at, ".index"), None, depth)
        elif sparse.issparse(value):
            self._array(value, at, names)
        elif isinstance(value, Mapping):
            self._mapping(value, at, names, depth)
        elif isinstance(value, list | tuple | set | frozenset):
            self._items(sorted(value, key=str) if isinstance(value, set | frozenset) else value, at, names, depth)
        elif (array := _as_array(value)) is not None:
            if array.dtype.names:
                self._mapping({name: array[name] for name in array.dtype.names}, at, names, depth)
            elif array.dtype.kind in "biufMm":
                self._array(array.astype(np.int64) if array.dtype.kind in "Mm" else array, at, names)
            elif array.ndim == 2 and len(array) == self.rows:
                self._frame(pd.DataFrame(array).infer_objects(), at, depth)
            else:
                self._items(array.ravel().tolist(), at, names, depth)
        elif isinstance(value, FunctionType | MethodType | partial):
            self._mapping(_captured(value), at, names, depth)
        else:
            self._object(value, at, names, depth)

    def _mapping(self, value: Mapping[Any, Any], at: Place, names: Names, depth: int) -> None:
        self.found.numbers[_inner(at, ".size", "size")] = len(value)
        for key, item in value.items():
            text = str(key) if isinstance(key, str | Real | tuple) else type(key).__name__
            if not _CLOCKS.search(text):
                # What a framework keeps in a private mapping, such as a network's buffers, is known by its key.
                inner = at._replace(attribute=text) if at.attribute.startswith("_") else at
                self.visit(item, _inner(inner, f"[{text}]", text * (inner is at)), names, depth)

    def _items(self, items: Sequence[Any], at: Place, names: Names, depth: int) -> None:
        if items and all(isinstance(item, Real | np.bool_) for item in items):
            self._array(np.array(items, float), at, names)
        elif items and all(isinstance(item, str) for item in items):
            # Their order may be that of their frequency, and a list that repeats them holds the frequency itself.
            texts, first, counts = np.unique(np.array(items, object), return_index=True, return_counts=True)
            self.found.numbers[_inner(at, ".size", "size")] = len(items)
            for top in np.argsort(-counts, kind="stable")[:_MOST_TEXTS]:
                figure = 1 + first[top] if len(texts) == len(items) else counts[top] / len(items)
                self.found.numbers[_inner(at, "", texts[top])] = float(figure)
        else:
            self.found.numbers[_inner(at, ".size", "size")] = len(items)
            labels = names if names is not None and len(names) == len(items) else None
            for place, item in enumerate(items):
                label = str(place) if labels is None else labels[place]
                self.visit(item, _inner(at, f"[{label}]", label), names, depth)

    def _frame(self, frame: pd.DataFrame, at: Place, depth: int) -> None:
        self.found.rows += [at] * (len(frame) == self.rows)
        for place, name in enumerate(frame.columns):
            self.visit(frame.iloc[:, place], _inner(at, f"[{name}]", str(name)), None, depth)

    def _array(self, array: Any, at: Place, names: Names) -> None:
        numbers, shape, size = self.found.numbers, array.shape, int(np.prod(array.shape))
        if not size or _SEED.search(at.attribute):
            self.found.seeds |= {at.path: float(np.sum(array))} if size else {}
            return
        per_row = len(shape) > 0 and shape[0] == self.rows
        kept = len(shape) > 1 and (at.attribute in _KEPT_ROWS or (per_row and at.attribute not in _PER_ROW_SCORES))
        self.found.rows += [at] * (kept and shape[1] > 1)

        def labels(axis: int) -> list[str]:
            named = names is not None and shape[axis] == len(names) and len(names) not in shape[axis + 1 :]
            return names if named and names else list(map(str, range(shape[axis])))

        if size > 1:
            numbers[_inner(at, ".mean", "its mean")] = float(array.mean())
            numbers[_inner(at, ".size", "size")] = size
        if len(shape) == 2 and shape[0] > 2 and shape[1] <= _LARGEST_ARRAY:
            for label, mean in zip(labels(1), np.ravel(array.mean(axis=0)).tolist(), strict=True):
                numbers[_inner(at, ".mean", f"{label}, on average")] = mean
        if size > _LARGEST_ARRAY or len(numbers) + size > _MOST_NUMBERS or per_row or kept:
            self.found.summarized |= {} if per_row or kept else {at: shape}
            return
        entries = [at.entry]
        for axis in (axis for axis, length in enumerate(shape) if length > 1):
            entries = [f"{entry}, {label}" if entry else label for entry in entries for label in labels(axis)]
        values = np.ravel(array.toarray() if sparse.issparse(array) else array).astype(float).tolist()
        numbers.update(zip((Place(*at[:3], entry) for entry in entries), values, strict=True))

    def _object(self, value: Any, at: Place, names: Names, depth: int) -> None:
        owner, kinds = type(value).__name__, {(library_of(kind), kind.__name__) for kind in type(value).__mro__}
        here = Place(at.path, owner, "trees")
        if booster := kinds & _BOOSTERS:
            if getattr(value, "is_fitted", lambda: True)():
                self.found.fitted.append(owner)
                self._forest(module_of(min(booster)[0], "read").from_booster(value), here, names)
            if hasattr(value, "get_params"):
                self._mapping(value.get_params(), here._replace(attribute="_settings"), names, depth)
            return
        if (state := _state(value)) is None:
            self.found.unread.append(f"{at.words}, a {owner}")
            return
        if (code := _own_code(type(value))) and id(type(value)) not in self.met:
            self.met[id(type(value))] = type(value)
            self._mapping(code, Place(f"{at.path}.class", owner, "code"), None, depth)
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
            if not _CLOCKS.search(name):
                self.visit(item, Place(f"{at.path}.{name}", owner, name), names, depth)

    def _forest(self, forest: Forest, at: Place, names: Names) -> None:
        if names is None or len(names) != forest.features or (forest.names or [""])[-1] == "a counter":
            names = list(forest.names or (f"input {place}" for place in range(forest.features)))
        for title, entries, values in figures_of(forest, names, self.cuts):
            path = f"{at.path}.trees[{title}]"
            self.found.numbers.update(
                zip((Place(path, at.owner, title, e) for e in entries), values.tolist(), strict=True)
            )
        for title, item in forest.rest.items():
            self.visit(item, Place(f"{at.path}[{title}]", at.owner, title), None, 0)


def _inner(at: Place, step: str, entry: str = "") -> Place:
    return at._replace(path=at.path + step, entry=", ".join(filter(None, (at.entry, entry))))


def _is_learned(item: tuple[str, Any]) -> bool:
    name, value = item
    return name.endswith("_") and not name.startswith("__") and value is not None


def _as_array(value: Any) -> np.ndarray | None:
    try:
        if hasattr(value, "detach") and hasattr(value, "numpy"):
            return np.asarray(value.detach().cpu().double().numpy())
        return np.asarray(value) if hasattr(type(value), "__array__") else None
    except Exception:  # Such as a JAX key, or a tensor of a kind that NumPy lacks.
        return None


def _state(value: Any) -> dict[str, Any] | None:
    """What pickle would store, or else the object's attributes."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # Anything that an object's own __reduce__ raises.
        return dict(vars(value)) if getattr(value, "__dict__", None) else None
    if isinstance(reduced, str):
        return {}
    arguments, (state, items, pairs) = reduced[1], (*reduced[2:], None, None, None)[:3]
    found = {str(name): item for name, item in state.items()} if isinstance(state, dict) else {"state": state}
    more = {
        "arguments": [each for each in arguments if not isinstance(each, type)],
        "items": list(items or ()),
        "entries": dict(pairs or ()),
    }
    return found | {name: item for name, item in more.items() if item}


def _captured(function: Any) -> dict[str, Any]:
    """The values that a function carries with it, and those that the owner's own code looks up."""
    if isinstance(function, MethodType):
        return {"self": function.__self__, "function": function.__func__}
    if isinstance(function, partial):
        return {"function": function.func, "arguments": function.args, **function.keywords}
    code = function.__code__
    found = {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            continue
    if INSTALLED.search(code.co_filename):
        return {name: item for name, item in found.items() if callable(item)}
    codes = [code]
    for each in codes:
        codes += [inner for inner in each.co_consts if isinstance(inner, CodeType)]
    used = {
        name: function.__globals__[name] for each in codes for name in each.co_names if name in function.__globals__
    }
    written = [number for each in codes for number in each.co_consts if isinstance(number, float)]
    return found | used | {"numbers": written}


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

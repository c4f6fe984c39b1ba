"""The one traversal of a Python value. It goes wherever pickle would, and hands what it meets to its subclass.

The audit's subclass lists every number (``walk.py``), and scan's sorts a field's contents (``contents.py``). Worker
processes import this module, so it needs no JAX.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.sklearn.fitted import INSTALLED

SEED_NAME = re.compile(r"seeds?_?$|random_state_?$")
# Clocks would make two runs of one seed differ.
CLOCK_NAME = re.compile(r"(refit_time_|(mean|std)_(fit|score)_time|_sklearn_version)$")
_DEEPEST = 60
_WITHOUT_DATA = (type, ModuleType, BuiltinFunctionType, np.dtype, np.ufunc, property)

Names = list[str] | None
"""Of the inputs of the model that is being visited, if they are known."""


class Traversal(ABC):
    def __init__(self) -> None:
        self.met: dict[int, Any] = {}
        """Objects are held, so that no other can take their ids."""

    @abstractmethod
    def on_number(self, value: float, at: Place) -> None: ...

    @abstractmethod
    def on_seed(self, value: float, at: Place) -> None:
        """A generator's state is NaN."""

    @abstractmethod
    def on_size(self, size: int, at: Place) -> None:
        """The length of a mapping or a list."""

    @abstractmethod
    def on_text(self, text: str, at: Place) -> None: ...

    @abstractmethod
    def on_texts(self, texts: Sequence[str], at: Place) -> None: ...

    @abstractmethod
    def on_array(self, array: Any, at: Place, names: Names) -> None:
        """Of numbers, dense or sparse."""

    @abstractmethod
    def on_object_array(self, array: np.ndarray, at: Place, names: Names, depth: int) -> None: ...

    @abstractmethod
    def on_series(self, series: pd.Series, at: Place, names: Names, depth: int) -> None: ...

    @abstractmethod
    def on_frame(self, frame: pd.DataFrame, at: Place, depth: int) -> None: ...

    @abstractmethod
    def on_object(self, value: Any, at: Place, names: Names, depth: int) -> None: ...

    @abstractmethod
    def on_unreadable(self, at: Place) -> None:
        """Bytes, or anything that is nested too deeply."""

    def visit(self, value: Any, at: Place, names: Names, depth: int) -> None:
        if value is None or isinstance(value, _WITHOUT_DATA):
            return
        if isinstance(value, Real | np.bool_):
            (self.on_seed if SEED_NAME.search(at.attribute) else self.on_number)(float(value), at)
        elif isinstance(value, str):
            self.on_text(value, at)
        elif isinstance(value, np.random.RandomState | np.random.Generator):
            self.on_seed(np.nan, at)
        elif isinstance(value, bytes | bytearray | memoryview) or depth > _DEEPEST:
            if depth > _DEEPEST or len(value):
                self.on_unreadable(at)
        elif id(value) not in self.met:
            self.met[id(value)] = value
            self._compound(value, at, names, depth + 1)

    def _compound(self, value: Any, at: Place, names: Names, depth: int) -> None:
        if isinstance(value, pd.DataFrame):
            self.on_frame(value, at, depth)
        elif isinstance(value, pd.Series):
            self.on_series(value, at, names, depth)
        elif sparse.issparse(value):
            self.on_array(value, at, names)
        elif isinstance(value, Mapping):
            self.mapping(value, at, names, depth)
        elif isinstance(value, list | tuple | set | frozenset):
            self.items(sorted(value, key=str) if isinstance(value, set | frozenset) else value, at, names, depth)
        elif (array := as_array(value)) is not None:
            self.array(array, at, names, depth)
        elif isinstance(value, FunctionType | MethodType | partial):
            self.mapping(_captured(value), at, names, depth)
        else:
            self.on_object(value, at, names, depth)

    def array(self, array: np.ndarray, at: Place, names: Names, depth: int) -> None:
        if array.dtype.names:
            self.mapping({name: array[name] for name in array.dtype.names}, at, names, depth)
        elif array.dtype.kind in "biufMm":
            self.on_array(array.astype(np.int64) if array.dtype.kind in "Mm" else array, at, names)
        else:
            self.on_object_array(array, at, names, depth)

    def mapping(self, value: Mapping[Any, Any], at: Place, names: Names, depth: int) -> None:
        self.on_size(len(value), at)
        for key, item in value.items():
            text = str(key) if isinstance(key, str | Real | tuple) else type(key).__name__
            if CLOCK_NAME.search(text):
                continue
            if at.attribute.startswith("_"):
                # What a framework keeps in a private mapping, such as a network's buffers, is known by its key.
                self.visit(item, inside(at._replace(attribute=text), f"[{text}]"), names, depth)
            else:
                self.visit(item, inside(at, f"[{text}]", text), names, depth)

    def items(self, items: Sequence[Any], at: Place, names: Names, depth: int) -> None:
        if items and all(isinstance(item, Real | np.bool_) for item in items):
            self.on_array(np.array(items, float), at, names)
            return
        self.on_size(len(items), at)
        if items and all(isinstance(item, str) for item in items):
            self.on_texts(items, at)
            return
        labels = names if names is not None and len(names) == len(items) else None
        for place, item in enumerate(items):
            label = str(place) if labels is None else labels[place]
            self.visit(item, inside(at, f"[{label}]", label), names, depth)


def inside(at: Place, step: str, entry: str = "") -> Place:
    return at._replace(path=at.path + step, entry=", ".join(filter(None, (at.entry, entry))))


def as_array(value: Any) -> np.ndarray | None:
    try:
        if hasattr(value, "detach") and hasattr(value, "numpy"):
            return np.asarray(value.detach().cpu().double().numpy())
        return np.asarray(value) if hasattr(type(value), "__array__") else None
    except Exception:  # Such as a JAX key, or a tensor of a kind that NumPy lacks.
        return None


def state_of(value: Any) -> dict[str, Any] | None:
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

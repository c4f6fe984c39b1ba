"""A digest of a user's model, estimator or defense that is the same in every process, and changes when it does."""

import dataclasses
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jaxcpi.trainers.local_imports import imports_in, local_imports

_MOST_PARTS = 200_000
# What Python and Flax attach to a class by themselves.
_BOOKKEEPING = ("_abc_impl", "_state", "_parent_ref", "scope", "parent")


def fingerprint(value: Any) -> str | None:
    """None if some part cannot be read, such as a lock or an open file.

    Settings and arrays count by value. The user's own functions and classes count by their code, and by what that
    refers to. An installed library's count by name and version. Files that the code reads are not seen.
    """
    digest, seen = hashlib.sha256(), {}  # type: ignore[var-annotated]

    def visit(part: Any) -> None:
        if part is None or isinstance(part, bool | int | float | complex | str | bytes):
            data = part if isinstance(part, bytes) else repr(part).encode()
            digest.update(b"%d %b" % (len(data), data))
            return
        # Only a cycle counts as met before: whether two equal parts are one object differs from run to run.
        if id(part) in seen:
            visit(f"cycle {seen[id(part)]}")
            return
        next(budget)
        seen[id(part)] = len(seen)
        digest.update(b"(")
        for child in _parts(part):
            visit(child)
        digest.update(b")")
        del seen[id(part)]

    budget = iter(range(_MOST_PARTS))
    try:
        visit(value)
    except Exception:
        return None
    return digest.hexdigest()[:32]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return ["key", jax.random.key_data(value)]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return [str(array.dtype), array.shape, array.tolist() if array.dtype.hasobject else array.tobytes()]
    if type(value) in (list, tuple):
        return [type(value).__name__, *value]
    if type(value) in (set, frozenset):
        return _set_parts(value)
    if isinstance(value, Mapping):
        return ["mapping", *value.items()]
    if isinstance(value, ModuleType):
        return [value.__name__, _version(value.__name__)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if _is_published(value):
        return [value.__module__, value.__qualname__, _version(value.__module__)]
    if isinstance(value, type):
        own = {name: part for name, part in vars(value).items() if _shapes_behavior(name, part)}
        return [value.__qualname__, value.__bases__, own]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    return _object_parts(value)


def _set_parts(values: set[Any]) -> list[Any]:
    digests = [fingerprint(value) for value in values]
    if None in digests:
        raise TypeError("a member cannot be read")
    return ["set", *sorted(map(str, digests))]


def _object_parts(value: Any) -> list[Any]:
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        # JAX's Partial hides its function in a shim.
        return [getattr(value.func, "fun", value.func), value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, nn.Module):
        names = [field.name for field in dataclasses.fields(value) if field.name != "parent"]
        return [type(value), {name: getattr(value, name) for name in names}]
    if hasattr(value, "get_params") and hasattr(value, "fit") and not hasattr(value, "__sklearn_clone__"):
        return [type(value), value.get_params(deep=False)]
    if hasattr(value, "__sklearn_clone__"):
        # Each model is a fresh clone, so a fit that the estimator has been through does not count.
        clone = value.__sklearn_clone__()
        return [type(clone), vars(clone)]
    for name in ("__wrapped__", "__func__", "func", "wrapped"):
        if callable(inner := getattr(value, "__dict__", {}).get(name)) and _is_installed(type(value).__module__):
            return [type(value), inner]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _function_parts(function: FunctionType) -> list[Any]:
    code = function.__code__
    installed = _in_library(code.co_filename)
    if installed and hasattr(function, "__wrapped__"):
        return [code.co_qualname, function.__wrapped__]
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = [code.co_qualname if installed else code, function.__defaults__, function.__kwdefaults__, captured]
    if installed:
        return [*parts, _version(function.__module__)]
    names = sorted(_names(code))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    modules = [part for part in (*used.values(), *captured) if isinstance(part, ModuleType)]
    reached = []
    for module in modules:
        if not _is_installed(module.__name__):
            reached.append(members := {name: vars(module)[name] for name in names if name in vars(module)})
            modules += [part for part in members.values() if isinstance(part, ModuleType) and part not in modules]
    # A module that the function imports by itself is not among its globals.
    imported = local_imports(imports_in(code, function.__globals__.get("__package__") or ""))
    return [*parts, used, reached, imported] if imported else [*parts, used, reached]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _shapes_behavior(name: str, part: Any) -> bool:
    if name.startswith("__"):
        # Methods that dataclasses and named tuples generate follow from the fields, which instances show.
        return isinstance(part, FunctionType) and not part.__code__.co_qualname.startswith("__create_fn__")
    return name not in _BOOKKEEPING and type(part).__name__ not in ("member_descriptor", "_tuplegetter")


def _is_published(value: Any) -> bool:
    """Whether an installed library has this very function or class under its own name."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and _is_installed(module)):
        return False
    return (isinstance(value, type) and "<locals>" not in name) or getattr(sys.modules[module], name, None) is value


def _is_installed(module: str) -> bool:
    if module == "__main__" or module not in sys.modules:
        return False
    file = getattr(sys.modules[module], "__file__", None)
    return module.partition(".")[0] in sys.stdlib_module_names if file is None else _in_library(file)


@cache
def _in_library(file: str) -> bool:
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return file.startswith("<frozen") or any(Path(file).is_relative_to(str(root)) for root in (*roots, _PACKAGE))


_PACKAGE = Path(__file__).parents[1]


def _version(module: str) -> str:
    package = module.partition(".")[0]
    return "" if package == "jaxcpi" else str(getattr(sys.modules.get(package), "__version__", ""))

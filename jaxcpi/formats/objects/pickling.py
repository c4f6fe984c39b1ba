"""Pickles that load without the owner's source files, and copies of an object with some of its parts replaced."""

import dis
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle

from jaxcpi.formats.sklearn.fitted import INSTALLED

# jaxcpi's own modules that need nothing else of it, so that a buyer need not install it for their sake.
_CARRIED = ("jaxcpi.formats.sklearn.shifted",)


class Pickled(NamedTuple):
    data: bytes
    has_code: bool
    """Whether it holds bytecode, which only the same minor version of Python can load."""
    packages: set[str]
    """The top-level modules that loading it imports."""
    missing: set[str]
    """The owner's modules that its code imports only when it runs, and that it therefore cannot hold."""


def is_owners(module: str | None) -> bool:
    """Whether a module is one of the owner's own files, and no installed library's."""
    if module is None or module.partition(".")[0] == "jaxcpi":
        return module in _CARRIED
    file = getattr(sys.modules.get(module), "__file__", None)
    return module == "__main__" or (file is not None and file.endswith(".py") and not INSTALLED.search(file))


def pickled(value: Any, visit: Callable[[Any], None] = lambda part: None) -> Pickled:
    """A pickle in which the owner's classes and functions are stored by value. ``visit`` is shown every part of it."""
    names: set[str] = set()
    while True:
        pickler = _ByValue(file := io.BytesIO(), names, visit)
        try:
            pickler.dump(value)
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
        if not pickler.has_modules or pickler.used <= names:
            return Pickled(
                file.getvalue(), pickler.has_code, pickler.packages, set(filter(is_owners, pickler.imported))
            )
        names |= pickler.used


def unpickled(data: bytes) -> Any:
    """Load what ``pickled`` made, as a buyer would who lacks the owner's files. Never give it a user's file."""
    return _WithoutSources(io.BytesIO(data)).load()


def copy_with(value: Any, replacements: Mapping[int, Any]) -> Any:
    """A deep copy, as pickling would make it, with other objects in place of those that have these ids."""
    kept: list[Any] = []

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if id(part) not in replacements and not isinstance(part, type | FunctionType | ModuleType):
                return None
            kept.append(replacements.get(id(part), part))
            return len(kept) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return kept[place]

    Writer(file := io.BytesIO()).dump(value)
    return Reader(io.BytesIO(file.getvalue())).load()


def parts_by_state(value: Any) -> Iterator[tuple[Any, str]]:
    """Every object that pickling reaches without entering code, each with the name of the attribute that holds it."""
    parts: dict[int, Any] = {}

    class Lister(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            parts[id(part)] = part
            return 0 if isinstance(part, type | FunctionType | ModuleType) else None

    Lister(io.BytesIO()).dump(value)
    return named(parts)


def named(parts: Mapping[int, Any]) -> Iterator[tuple[Any, str]]:
    """Each of the objects with its name, such as ``NearestNeighbors._fit_X``, or else with the name of its type."""
    names: dict[int, str] = {}
    for part in parts.values():
        with suppress(TypeError):
            for name, item in (part if type(part) is dict else vars(part)).items():
                names.setdefault(id(item), str(name) if type(part) is dict else f"{type(part).__name__}.{name}")
    return ((part, names.get(key, f"a {type(part).__name__}")) for key, part in parts.items())


class _ByValue(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, names: set[str], visit: Callable[[Any], None]) -> None:
        """Of an owner's module, only the members in ``names`` are stored."""
        super().__init__(file)
        self.names, self.visit, self.has_code, self.has_modules = names, visit, False, False
        self.used: set[str] = set()
        self.imported: set[str] = set()
        self.packages: set[str] = set()
        self.registered: list[ModuleType] = []

    def persistent_id(self, part: Any) -> None:
        self.visit(part)

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, CodeType):
            self.has_code = True
            self.used |= set(part.co_names)
            self.imported |= {step.argval for step in dis.get_instructions(part) if step.opname == "IMPORT_NAME"}
            # The path would tell the owner's folders.
            return self.dispatch_table[CodeType](part.replace(co_filename=os.path.basename(part.co_filename)))
        if isinstance(part, ModuleType) and is_owners(part.__name__):
            self.has_modules = True
            members = {name: item for name, item in vars(part).items() if name in self.names and name[:2] != "__"}
            return SimpleNamespace, (), members
        if isinstance(part, type | FunctionType | ModuleType):
            home = part.__name__ if isinstance(part, ModuleType) else part.__module__
            if not is_owners(home):
                self.packages.add(str(home).partition(".")[0])
            elif home != "__main__" and home not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[home])
                self.registered.append(sys.modules[home])
        if isinstance(part, FunctionType):  # cloudpickle would add the module's path to its globals.
            self.globals_ref.setdefault(id(part.__globals__), {"__name__": part.__globals__.get("__name__")})
        return super().reducer_override(part)


class _WithoutSources(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if is_owners(module):
            raise pickle.UnpicklingError(f"it needs {name} from the module {module}")
        found = super().find_class(module, name)
        if module.startswith("cloudpickle") and name == "_make_skeleton_class":
            # With its identifier, cloudpickle would find the owner's live class, and overwrite that one's methods.
            return lambda *arguments: found(*arguments[:4], None, *arguments[5:])
        return found

"""A function in a file of the owner's. It travels as its source, so a worker needs no copy of the file."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxcpi.errors import InputError, OwnCodeError
from jaxcpi.trainers.local_imports import imports_in, local_imports

_LONGEST = 10_000_000


@dataclass(frozen=True)
class CodeFile:
    path: str
    name: str
    source: bytes
    imports: tuple[tuple[str, str], ...] = ()
    """The owner's other modules that it imports, each with a digest of its source."""

    def __getstate__(self) -> dict[str, Any]:
        """A job's identity is a digest of this state, and that of a file without imports must stay what it was."""
        return {name: value for name, value in vars(self).items() if value != ()}

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    @property
    def function(self) -> Any:
        """The file runs once in each process, as a module of its own name, by which a pickle refers to its classes."""
        path = Path(self.path)
        module = sys.modules.get(path.stem)
        if (
            module is not None
            and Path(getattr(module, "__file__", None) or "").resolve() != path
            and "__source__" not in vars(module)
        ):
            raise InputError(f"{path.name} has the name of a module that is in use. Give the file another name.")
        version = (self.source, self.imports)
        if module is None or vars(module).get("__source__", version) != version:
            # Python would go on using the modules that an earlier version of the code imported.
            for name, _ in () if module is None else vars(module)["__source__"][1]:
                sys.modules.pop(name, None)
            module = sys.modules[path.stem] = ModuleType(path.stem)
            vars(module).update(__file__=self.path, __source__=version)
            if str(path.parent) not in sys.path:
                sys.path.append(str(path.parent))
            try:
                exec(compile(self.source, self.path, "exec"), vars(module))
            except (Exception, SystemExit) as error:
                del sys.modules[path.stem]
                raise OwnCodeError(f"{path.name} failed while it was imported", error) from error
        if not callable(function := getattr(module, self.name, None)):
            raise InputError(f"{path.name} has no function {self.name!r}.")
        return function


def code_file(text: str) -> CodeFile:
    file, colon, name = text.rpartition(":")
    if not (colon and file and name.isidentifier()):
        raise InputError(f"--train takes FILE.py:NAME, such as train.py:fit, and not {text!r}.")
    try:
        with open(path := Path(os.path.expanduser(file)).resolve(), "rb") as opened:
            source = opened.read(_LONGEST + 1)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror or error}.") from None
    if len(source) > _LONGEST:
        raise InputError(f"{file} is past the limit of {_LONGEST // 10**6} MB for a file of code.")
    return CodeFile(str(path), name, source, local_imports(imports_in(source), [str(path.parent)]))

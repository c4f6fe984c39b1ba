"""The owner's own modules that some code imports, found without running any of them."""

import dis
import hashlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType

from jaxcpi.formats.sklearn.fitted import INSTALLED


def imports_in(code: CodeType | bytes, package: str = "") -> Iterator[str]:
    """Every name that an import statement in the code may take for a module. ``package`` resolves relative ones."""
    if isinstance(code, bytes):
        try:
            code = compile(code, "<source>", "exec")
        except (SyntaxError, ValueError):  # Running it reports that.
            return
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME" and level.argval <= package.count(".") + bool(package):
            name = resolve_name("." * level.argval + step.argval, package)
            yield name
            yield from (f"{name}.{member}" for member in members.argval or ())
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from imports_in(inner, package)


def local_imports(names: Iterable[str], folders: Sequence[str] = ()) -> tuple[tuple[str, str], ...]:
    """The owner's modules among ``names``, and all that those import, each with a digest of its source.

    ``folders`` are searched after Python's own path.
    """
    found: dict[str, str] = {}
    waiting, skipped = list(names), {"jaxcpi", *sys.stdlib_module_names}
    while waiting:
        parts, path = waiting.pop().split("."), [*sys.path, *folders]
        for end in range(1, len(parts) + 1):
            name = ".".join(parts[:end])
            spec = None if parts[0] in skipped else PathFinder.find_spec(parts[end - 1], path)
            if spec is None or INSTALLED.search(spec.origin or ""):
                break
            path = list(spec.submodule_search_locations or ())
            if spec.origin is not None and name not in found:
                source = Path(spec.origin).read_bytes()
                found[name] = hashlib.sha256(source).hexdigest()[:32]
                waiting += imports_in(source, name if path else name.rpartition(".")[0])
    return tuple(sorted(found.items()))

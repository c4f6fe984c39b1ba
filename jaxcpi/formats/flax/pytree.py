"""The shape of a pytree as JSON, so that one can be stored without pickling."""

import sys
from collections import namedtuple
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any


def flatten_tree(tree: Any) -> tuple[Any, dict[str, Any]]:
    """The tree's outline, in which each leaf is its dotted name, and the leaves by name.

    Mappings, lists, tuples, named tuples and None are kept. Any other kind of node becomes a tuple of its leaves.
    """
    leaves: dict[str, Any] = {}
    return _outline(tree, (), leaves), leaves


def _outline(node: Any, path: tuple[Any, ...], leaves: dict[str, Any]) -> Any:
    # A closure that called itself would be a cycle, and keep every chunk in memory until the next garbage collection.
    if node is None:
        return None
    if isinstance(node, Mapping):
        keys = {key if isinstance(key, str | int) else str(key): key for key in sorted(node)}
        return {"dict": [[plain, _outline(node[key], (*path, plain), leaves)] for plain, key in keys.items()]}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        fields = [[name, _outline(getattr(node, name), (*path, name), leaves)] for name in node._fields]
        return {"record": fields, "type": [type(node).__module__, type(node).__name__]}
    if isinstance(node, list | tuple):
        children = [_outline(child, (*path, place), leaves) for place, child in enumerate(node)]
        return {"list" if isinstance(node, list) else "tuple": children}
    if not hasattr(node, "shape"):
        import jax

        if not jax.tree_util.all_leaves([node]):
            return _outline(tuple(jax.tree.leaves(node)), path, leaves)
    name = ".".join(map(str, path))
    while name in leaves:  # A key may have a dot of its own.
        name += "_"
    leaves[name] = node
    return name


def unflatten_tree(outline: Any, leaf: Callable[[str], Any]) -> Any:
    """The tree of that outline, with ``leaf(name)`` at each leaf."""
    if outline is None:
        return None
    if isinstance(outline, str):
        return leaf(outline)
    if "dict" in outline:
        return {key: unflatten_tree(child, leaf) for key, child in outline["dict"]}
    if "record" in outline:
        module, name = outline["type"]
        kind = _record_type(module, name, tuple(field for field, _ in outline["record"]))
        return kind._make(unflatten_tree(child, leaf) for _, child in outline["record"])
    if "list" in outline:
        return [unflatten_tree(child, leaf) for child in outline["list"]]
    return tuple(unflatten_tree(child, leaf) for child in outline["tuple"])


@cache
def _record_type(module: str, name: str, fields: tuple[str, ...]) -> Any:
    """The named tuple itself if it is loaded, or else one with its fields. A file never makes us import anything."""
    known = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    if isinstance(known, type) and issubclass(known, tuple) and getattr(known, "_fields", None) == fields:
        return known
    return namedtuple(name, fields, module=module)  # type: ignore[misc]

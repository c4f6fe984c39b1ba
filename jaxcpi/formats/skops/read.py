"""A skops file as plain records. Nothing that it names is imported or run, so no type in it has to be trusted."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from jaxcpi.formats.damage import MOST_BYTES, Damaged, PastLimit, opened, require

SCHEMA = "schema.json"
_MOST_UNPACKED = 2_000_000_000
_SEQUENCES = {"ListNode": list, "TupleNode": tuple, "SetNode": list}
_WITHOUT_DATA = ("FunctionNode", "TypeNode", "DTypeNode", "LossNode", "OperatorFuncNode")
_TREE_FIELDS = {"children_left": "left_child", "children_right": "right_child"}


@contextmanager
def archive_at(path: str | os.PathLike[str]) -> Iterator["Archive"]:
    with opened(path) as file:
        try:
            yield Archive(zipfile.ZipFile(file))
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
            raise Damaged(f"its archive cannot be unpacked ({error})") from None


def nodes_in(value: Any) -> Iterator[dict[str, Any]]:
    """Every node of a schema, each before those inside it."""
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if isinstance(item, dict) and isinstance(item.get("__loader__"), str):
            yield item
        inner = item.values() if isinstance(item, dict) else item
        waiting += reversed([each for each in inner if isinstance(each, dict | list)])


@cache
def _record(module: str, name: str) -> type:
    """An empty class that has only its name in common with the real one."""
    return type(name, (), {"__module__": module})


@dataclass
class Archive:
    zip: zipfile.ZipFile
    built: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        members = self.zip.infolist()
        if sum(each.file_size for each in members) > _MOST_UNPACKED or self.zip.getinfo(SCHEMA).file_size > MOST_BYTES:
            raise PastLimit(f"{_MOST_UNPACKED // 10**9} GB, or {MOST_BYTES // 10**6} MB for its schema, once unpacked")
        require(not any(each.flag_bits & 1 for each in members), "it is encrypted")
        self.schema = json.loads(self.zip.read(SCHEMA))

    def array(self, name: str) -> np.ndarray:
        if name not in self.built:
            stream = io.BytesIO(data := self.zip.read(name))
            formats = np.lib.format
            header = (
                formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
            )
            try:
                shape, fortran, kind = header(stream)
            except Exception:  # NumPy hands the header to Python's own parser, whose errors are of many kinds.
                raise Damaged("an array's header cannot be read") from None
            self.built[name] = np.frombuffer(data, kind, offset=stream.tell()).reshape(
                shape, order="F" if fortran else "C"
            )
        return self.built[name]

    def unused_members(self) -> list[str]:
        """Those that no part of the model refers to."""
        return sorted(set(self.zip.namelist()) - {SCHEMA, *(node.get("file") for node in nodes_in(self.schema))})

    def value(self, node: dict[str, Any]) -> Any:
        """A function or a type becomes an empty class, and what this reader cannot decode becomes bytes."""
        loader, content = node["__loader__"], node.get("content")
        if loader == "JsonNode":
            return json.loads(node["content"])
        if loader in _SEQUENCES:
            return _SEQUENCES[loader](map(self.value, node["content"]))
        if loader in ("DictNode", "DefaultDictNode"):
            entries = (node["content"]["main"] if loader == "DefaultDictNode" else node)["content"]
            return {key: self.value(item) for key, item in entries.items()}
        if loader == "SliceNode":
            return slice(*(node["content"][key] for key in ("start", "stop", "step")))
        if loader in ("BytesNode", "BytearrayNode"):
            return self.zip.read(node["file"])
        if loader == "NdArrayNode":
            return self.array(node["file"])[()] if node["type"] == "numpy" else self._objects(node)
        if loader in ("RandomStateNode", "RandomGeneratorNode"):
            return np.random.default_rng(0)
        if loader in _WITHOUT_DATA:
            return _record(str(node.get("__module__")), str(node.get("__class__")))
        if loader == "CachedNode":
            return self.built.get(node.get("__id__"))
        if loader not in ("ObjectNode", "TreeNode", "SparseMatrixNode"):
            return loader.encode()
        if (key := node.get("__id__", id(node))) not in self.built:
            self.built[key] = record = _record(str(node["__module__"]), str(node["__class__"]))()
            state = self.value(content) if isinstance(content, dict) else None
            vars(record).update({} if state is None else state if isinstance(state, dict) else {"state": state})
            if loader == "TreeNode":
                nodes, count = record.nodes, len(record.nodes)
                fields = {name: nodes[name] for name in nodes.dtype.names} | {"value": record.values}
                fields |= {new: nodes[old] for new, old in _TREE_FIELDS.items()}
                vars(record).update({"missing_go_to_left": np.zeros(count, bool)} | fields)
        return self.built[key]

    def _objects(self, node: dict[str, Any]) -> np.ndarray:
        items = [self.value(item) for item in node["content"]] if isinstance(node["content"], list) else []
        shape = self.value(node["shape"])
        for _ in shape[1:]:
            items = [item for row in items for item in row]
        return np.fromiter(items, object, len(items)).reshape(shape if items and shape else -1)

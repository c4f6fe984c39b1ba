"""The arrays of a PyTorch or Keras network, or of nested mappings, as Flax has them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcpi.formats.objects.part import Part
from jaxcpi.formats.safetensors.scan import scan_tensors
from jaxcpi.formats.sklearn.fitted import library_of
from jaxcpi.formats.statement import ScanResult

_DEEPEST = 40
_PYTORCH_BOOKKEEPING = re.compile(
    r"_(parameters|buffers|modules|non_persistent_buffers_set|\w*hook\w*|\w*_weights?\w*)"
)


def read_network(found: ScanResult, part: Part) -> bool:
    """Returns whether it is a framework's network, whose other fields then count as settings."""
    value, trained = part.value, set()
    if callable(getattr(value, "state_dict", None)) and hasattr(value, "named_modules"):
        tensors, trained = dict(value.named_buffers()) | dict(value.state_dict()), set(dict(value.named_parameters()))
        part.fields = {
            f"{path}.{name}".lstrip("."): item
            for path, module in value.named_modules()
            for name, item in vars(module).items()
            if not _PYTORCH_BOOKKEEPING.fullmatch(name)
        }
    elif library_of(value) == "keras" or hasattr(type(value), "non_trainable_weights"):
        tensors = {str(each.path): each.value for each in getattr(value, "weights", ())}
        part.fields = {name: item for name, item in part.fields.items() if library_of(item) in ("numpy", "pandas")}
    elif isinstance(value, Mapping):
        leaves = dict(_flattened(value, ""))
        tensors = {name: item for name, item in leaves.items() if _is_tensor(item)}
        part.fields = {name: item for name, item in leaves.items() if name not in tensors}
    else:
        return False
    shapes = {name: tuple(np.shape(each)) for name, each in tensors.items()}
    unknown = scan_tensors(found, shapes, lambda name: _as_floats(tensors[name]))
    part.fields |= {name: tensors[name] for name in unknown if name not in trained}
    return not isinstance(value, Mapping)


def _flattened(value: Mapping[Any, Any], path: str) -> Iterator[tuple[str, Any]]:
    for key, item in value.items():
        if isinstance(item, Mapping) and path.count(".") < _DEEPEST and any(map(_leads_to_tensor, item.values())):
            yield from _flattened(item, f"{path}{key}.")
        else:
            yield f"{path}{key}", item


def _leads_to_tensor(value: Any) -> bool:
    return isinstance(value, Mapping) or _is_tensor(value)


def _is_tensor(value: Any) -> bool:
    numeric = hasattr(value, "dtype") and getattr(value.dtype, "kind", "f") not in "OUS"
    return numeric and hasattr(value, "shape") and library_of(value) != "pandas"


def _as_floats(tensor: Any) -> np.ndarray:
    return np.asarray(tensor.detach().cpu().double() if hasattr(tensor, "detach") else tensor, float)

"""From a file of any kind to its scanner and its cleaner. Each is imported only when its kind is met."""

import os
from importlib import import_module

from jaxcpi.formats.clean.cleaned import Cleaned
from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.detect import BOOSTING, kind_of, read_trees
from jaxcpi.formats.scan.columns import Columns
from jaxcpi.formats.scan.found import Found


def scan_file(found: Found, path: str | os.PathLike[str], encoded: Columns = None) -> None:
    """``encoded`` has the columns that a share's encoder makes."""
    kind = kind_of(path)
    with refusing_damage(path):
        if kind in BOOSTING:
            import_module(f"jaxcpi.formats.scan.{kind}").scan(found, *read_trees(kind, _contents(kind, path)))
        elif kind == "onnx":
            from jaxcpi.formats.onnx.file import load_onnx
            from jaxcpi.formats.scan.onnx import scan

            scan(found, load_onnx(path), encoded)
        elif kind == "skops":
            from jaxcpi.formats.scan.objects import scan_object
            from jaxcpi.formats.skops import archive_at

            with archive_at(path) as archive:
                scan_object(found, archive.value(archive.schema))
        else:
            from jaxcpi.formats.scan.tensors import scan_safetensors

            scan_safetensors(found, path)


def clean_file(path: str | os.PathLike[str]) -> Cleaned:
    """Of a file that has been scanned, and so is known to be sound."""
    kind = kind_of(path)
    with refusing_damage(path):
        source = import_module("jaxcpi.formats.onnx.file").load_onnx(path) if kind == "onnx" else _contents(kind, path)
        return clean_data(kind, source)


def clean_data(kind: str, source: object) -> Cleaned:
    return import_module(f"jaxcpi.formats.clean.{kind}").clean(source)


def _contents(kind: str, path: str | os.PathLike[str]) -> bytes:
    """Python on Windows writes LightGBM's text with other line ends, and reads it back without them."""
    return contents(path).replace(b"\r\n", b"\n") if kind == "lightgbm" else contents(path)

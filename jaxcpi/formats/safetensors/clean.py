"""A safetensors file without its metadata and its count of batches."""

import json

from jaxcpi.formats.damage import contents
from jaxcpi.formats.format import Cleaned, FilePath

_NEEDED = ("format", "jaxcpi_format")


def clean(data: bytes) -> Cleaned:
    start = 8 + int.from_bytes(data[:8], "little")
    header, body = json.loads(data[8:start]), bytearray(data[start:])
    kept = {key: text for key, text in (header.pop("__metadata__", None) or {}).items() if key in _NEEDED}
    for name, entry in header.items():
        if name.endswith("num_batches_tracked"):
            first, last = entry["data_offsets"]
            body[first:last] = bytes(last - first)
    text = json.dumps(({"__metadata__": kept} if kept else {}) | header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return Cleaned(
        len(text).to_bytes(8, "little") + text + body,
        ["Its metadata, and batch norms' counts of batches."],
        ["All weights and stored means, since the file does not say how they are used. Export to ONNX to clean those."],
        ["Code that reads the metadata."],
    )


def clean_file(path: FilePath) -> Cleaned:
    return clean(contents(path))

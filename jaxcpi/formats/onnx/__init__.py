"""ONNX files: building them, running them, and reading their constants."""

import re

from jaxcpi.formats.format import Format, lazily

_START = re.compile(rb"\x08[\x01-\x7f][\x12\x1a\x22\x28\x32\x3a\x42]")

FORMAT = Format(
    name="onnx",
    title="ONNX",
    recognize=lambda head, path: _START.match(head),
    scan=lazily(f"{__name__}.scan", "scan_file"),
    clean=lazily(f"{__name__}.clean", "clean_file"),
    runs_alone=True,
)

"""A network's named arrays in a safetensors file."""

import re

from jaxcpi.formats.format import Format, lazily

_START = re.compile(rb"(?s:.{4})\0{4}\{")

FORMAT = Format(
    name="safetensors",
    title="safetensors",
    recognize=lambda head, path: _START.match(head),
    scan=lazily(f"{__name__}.scan", "scan_file"),
    clean=lazily(f"{__name__}.clean", "clean_file"),
)

"""What jaxcpi's own encoder states: each column's categories, or its mean and scale."""

from collections.abc import Mapping
from typing import Any

from jaxcpi.formats.scanning.columns import TracedColumn, add_moments, named, with_categories
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import ScanResult


def scan_encoder(found: ScanResult, stored: Mapping[str, Any]) -> list[TracedColumn]:
    """Returns its outputs."""
    outputs = []
    for part in stored.get("columns", ()):
        column = named(found, [TracedColumn(str(part["name"]))])[0]
        if part["kind"] == "category":
            for text in with_categories(found, column, list(map(str, part["categories"])), "the encoder's categories"):
                outputs.append(TracedColumn(f"{column.name}={text}", 2))
                found.encoded[column.name, text] = Condition(outputs[-1].name, "=", (1.0,))
            if part["pooled"]:
                outputs.append(TracedColumn(f"{column.name} (other)", 2))
        else:
            assumes = (f"rows that lack {column.name} are left out",) if part["missing"] else ()
            where = "the encoder's mean and scale" + (", in days since 1970" if part["kind"] == "date" else "")
            variance = None if part["scale"] == 1 else part["scale"] ** 2  # A constant column gets a scale of 1.
            add_moments(found, [column._replace(assumes=assumes)], part["mean"], variance, where)
            outputs.append(column.after("encoder"))
        if part["missing"]:
            outputs.append(TracedColumn(f"{column.name} (missing)", 2))
    return outputs

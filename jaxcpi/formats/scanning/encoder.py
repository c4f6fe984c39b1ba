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
            outputs += [TracedColumn(f"{column.name} (other)", 2)] * bool(part["pooled"])
        else:
            assumes = (f"rows that lack {column.name} are left out",) * bool(part["missing"])
            where = "the encoder's mean and scale" + ", in days since 1970" * (part["kind"] == "date")
            variance = None if part["scale"] == 1 else part["scale"] ** 2  # A constant column gets a scale of 1.
            add_moments(found, [column._replace(assumes=assumes)], part["mean"], variance, where)
            outputs.append(column.after("encoder"))
        outputs += [TracedColumn(f"{column.name} (missing)", 2)] * bool(part["missing"])
    return outputs

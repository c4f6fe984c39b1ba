"""What an owner must know before a second release."""

from collections.abc import Mapping
from typing import Any


def series_sentences(series: Mapping[str, Any] | None, out: str = "this result's --out") -> list[str]:
    """``series`` is the report's key of that name. It is None for a model without a selection of rows."""
    if series is None:
        return []
    lines = list(series["warnings"])
    if series["after"] is not None:
        dropped = f", and drops {series['dropped']:,}" if series["dropped"] else ""
        lines.append(
            f"This release continues {series['after']}: it keeps {series['kept']:,} of its {series['units']}, and adds "
            f"{series['added']:,}{dropped}."
        )
    if series["recorded"]:
        lines.append(
            f"For a later release or another partner, give {out} as --after, and keep its private record. Two "
            "independent selections from one table give the secret away."
        )
    else:
        lines.append(
            "No record of the selected rows was kept, so no later release can continue this one. Two independent "
            "selections from one table give the secret away."
        )
    if series["after"] is None:
        lines.append("Nothing recalls an unprotected model that was already shared: it still gives the secret away.")
    return lines

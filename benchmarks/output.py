"""What every benchmark shares: its flags, its table, its JSON file and its plot."""

import argparse
import json
import os
import platform
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxcpi.storage.atomic import atomic_file

Row = dict[str, Any]
BANK_FLAGS = ("--label", "y", "--secret", "housing=yes", "--between", "30%", "70%")


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    bank = Path(os.environ.get("JAXCPI_DATA", "."), "bank-full.csv.gz")
    parser.add_argument("--data", default=str(bank), help="the data set (default: in $JAXCPI_DATA)")
    parser.add_argument("--out", type=Path, default=Path("results"))
    return parser


def table(rows: Sequence[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([_cell(row.get(name)) for name in names] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def publish(out: Path, name: str, tables: dict[str, list[Row]], draw: Callable[[Any], None]) -> None:
    """Print the tables, and write ``name.json`` and ``name.png``. ``draw`` gets the plot's axes."""
    from matplotlib.figure import Figure

    for title, rows in tables.items():
        print(f"\n{title}\n\n{table(rows)}")
    machine = {"cores": os.cpu_count(), "machine": platform.machine(), "jax": version("jax")}
    with atomic_file(out / f"{name}.json") as partial:
        partial.write_text(json.dumps({"machine": machine, **tables}, indent=1))
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    draw(figure.subplots())
    with atomic_file(out / f"{name}.png") as partial:
        figure.savefig(partial, dpi=120)

"""What a share folder states: its encoder, and each of its model's files."""

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.description import DESCRIPTION, WEIGHTS, read_stored
from jaxcpi.formats.scan.columns import Column, add_moments, named, with_categories
from jaxcpi.formats.scan.found import CATEGORIES, IN_THE_GRAPH, LABEL_MEAN, SINGLE, Found, Statement, about
from jaxcpi.formats.scan.group import Group

_CARD = "MODEL_CARD.md"
_MODELS = ("model.txt", "model.json", "model.cbm", "model.onnx", WEIGHTS)
_QUIET = (DESCRIPTION, _CARD, "encoder.onnx", "network.json")


class Protection(NamedTuple):
    proof: bool
    secrets: list[str]


def scan_share(found: Found, folder: Path, scan_file: Callable[[Found, Path, Any], None]) -> Protection:
    """``scan_file`` takes a record, a file, and the columns that the encoder makes."""
    with refusing_damage(path := folder / DESCRIPTION):
        contents(path)
        stored = read_stored(path)
        found.label, found.classes, protection = stored["label"], stored["classes"], _protection(stored, folder)
        encoder = Found()
        columns = scan_encoder(encoder, stored)
        if target := stored.get("target"):
            error = SINGLE * (abs(target["mean"]) + target["scale"])
            encoder.add(about(LABEL_MEAN, target["mean"], error, "the encoder's mean of the label"))

    def of_mixed_rows(told: Statement) -> Statement | None:
        if protection.proof or told.figure == CATEGORIES:
            return told
        if any(_is_about(secret, told.column or stored["label"]) for secret in protection.secrets):
            return None
        return replace(told, estimate=True, assumes=("mixing the rows to the band's middle did not move it",))

    def new_to_the_encoder(told: Statement) -> Statement | None:
        return None if told.column in encoder.inputs and told.where == IN_THE_GRAPH else told

    found.include(encoder, of_mixed_rows)
    if not protection.proof and columns:
        found.note(
            "The encoder was fitted on rows mixed to the band's middle, so it says nothing about the audited figure."
        )
    names = sorted(os.listdir(folder))
    for name in (name for name in _MODELS if name in names):
        own = Found(classes=found.classes)
        scan_file(own, folder / name, columns)
        own.inputs = {key: value for key, value in own.inputs.items() if not key.startswith("input ")}
        found.include(own, new_to_the_encoder)
    for name in (name for name in names if name not in (*_MODELS, *_QUIET)):
        way = " Load it yourself, and call jaxcpi.scan on the object." * name.endswith(".joblib")
        found.note(f"{name} was not read.{way}")
    return protection


def scan_encoder(found: Found, stored: Mapping[str, Any]) -> list[Column]:
    """Returns its outputs."""
    outputs = []
    for part in stored.get("columns", ()):
        column = named(found, [Column(str(part["name"]))])[0]
        if part["kind"] == "category":
            for text in with_categories(found, column, list(map(str, part["categories"])), "the encoder's categories"):
                outputs.append(Column(f"{column.name}={text}", 2))
                found.encoded[column.name, text] = Group(outputs[-1].name, "=", (1.0,))
            outputs += [Column(f"{column.name} (other)", 2)] * bool(part["pooled"])
        else:
            assumes = (f"rows that lack {column.name} are left out",) * bool(part["missing"])
            where = "the encoder's mean and scale" + ", in days since 1970" * (part["kind"] == "date")
            variance = None if part["scale"] == 1 else part["scale"] ** 2  # A constant column gets a scale of 1.
            add_moments(found, [column._replace(assumes=assumes)], part["mean"], variance, where)
            outputs.append(column.after("encoder"))
        outputs += [Column(f"{column.name} (missing)", 2)] * bool(part["missing"])
    return outputs


def _is_about(secret: str, column: str) -> bool:
    return bool(column) and (
        secret.startswith(f"mean({column})") or (secret.startswith(column) and secret[len(column) :][:1] in "=<>")
    )


def _protection(stored: Mapping[str, Any], folder: Path) -> Protection:
    """The first release wrote it only on the card."""
    if "proof" in stored:
        return Protection(stored["proof"] is True, list(map(str, stored.get("secrets", ()))))
    card = contents(folder / _CARD).decode(errors="replace") if (folder / _CARD).is_file() else ""
    secrets = [
        found[2] for found in re.finditer(r"^- Audited figure: .*? rows with (`+) ?(.*?) ?\1\. It may", card, re.M)
    ]
    equalized = "\n- Defense: `equalize`." in card if card else _defense_in_graph(folder / "model.onnx") == "equalize"
    return Protection(equalized and "\n- Verdict: `leaks`" not in card, secrets)


def _defense_in_graph(path: Path) -> Any:
    from jaxcpi.formats.onnx.file import load_onnx, properties

    return json.loads(properties(load_onnx(path)).get("training", "{}")).get("defense") if path.is_file() else None

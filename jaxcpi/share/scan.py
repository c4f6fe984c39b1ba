"""What a share folder states: its encoder, and each of its model's files."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.description import DESCRIPTION, WEIGHTS, read_stored
from jaxcpi.formats.registry import NATIVE_FILES, scan_file
from jaxcpi.formats.scanning.encoder import scan_encoder
from jaxcpi.formats.statement import CATEGORIES, IN_THE_GRAPH, LABEL_MEAN, SINGLE, ScanResult, Statement, about

_CARD = "MODEL_CARD.md"
_MODELS = (*NATIVE_FILES, "model.onnx", WEIGHTS)
_QUIET = (DESCRIPTION, _CARD, "encoder.onnx", "network.json")


class ShareClaim(NamedTuple):
    proof: bool
    secrets: list[str]


def scan_share(found: ScanResult, folder: Path) -> ShareClaim:
    with refusing_damage(path := folder / DESCRIPTION):
        contents(path)
        stored = read_stored(path)
        found.label, found.classes, protection = stored["label"], stored["classes"], _protection(stored, folder)
        encoder = ScanResult()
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
        own = ScanResult(classes=found.classes)
        scan_file(own, folder / name, columns)
        own.inputs = {key: value for key, value in own.inputs.items() if not key.startswith("input ")}
        found.include(own, new_to_the_encoder)
    for name in (name for name in names if name not in (*_MODELS, *_QUIET)):
        way = " Load it yourself, and call jaxcpi.scan on the object." * name.endswith(".joblib")
        found.note(f"{name} was not read.{way}")
    return protection


def _is_about(secret: str, column: str) -> bool:
    return bool(column) and (
        secret.startswith(f"mean({column})") or (secret.startswith(column) and secret[len(column) :][:1] in "=<>")
    )


def _protection(stored: Mapping[str, Any], folder: Path) -> ShareClaim:
    """The first release wrote it only on the card."""
    if "proof" in stored:
        return ShareClaim(stored["proof"] is True, list(map(str, stored.get("secrets", ()))))
    card = contents(folder / _CARD).decode(errors="replace") if (folder / _CARD).is_file() else ""
    secrets = [
        found[2] for found in re.finditer(r"^- Audited figure: .*? rows with (`+) ?(.*?) ?\1\. It may", card, re.M)
    ]
    equalized = "\n- Defense: `equalize`." in card if card else _defense_in_graph(folder / "model.onnx") == "equalize"
    return ShareClaim(equalized and "\n- Verdict: `leaks`" not in card, secrets)


def _defense_in_graph(path: Path) -> Any:
    from jaxcpi.formats.onnx.read import load_onnx, properties

    return json.loads(properties(load_onnx(path)).get("training", "{}")).get("defense") if path.is_file() else None

"""Scanning a share folder: its encoder, each of its model's files, and whether its proof still applies to them."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.description import DESCRIPTION, MANIFEST, WEIGHTS, read_stored
from jaxcpi.formats.mlflow import MLFLOW_FILES
from jaxcpi.formats.registry import NATIVE_FILES, scan_file
from jaxcpi.formats.scanning.columns import TracedColumns
from jaxcpi.formats.scanning.encoder import scan_encoder
from jaxcpi.formats.statement import (
    CATEGORIES,
    IN_THE_GRAPH,
    LABEL_FIGURES,
    LABEL_MEAN,
    SINGLE,
    STORED_ROWS,
    ScanResult,
    Statement,
    about,
)
from jaxcpi.share.manifest import mismatches

_CARD = "MODEL_CARD.md"
_MODELS = (*NATIVE_FILES, "model.onnx", WEIGHTS)
_WITHOUT_STATISTICS = (DESCRIPTION, MANIFEST, _CARD, "encoder.onnx", "network.json", *MLFLOW_FILES)
_NO_MANIFEST = (
    "This share was written before jaxcpi added manifests, so scan cannot tell whether its files are the ones that "
    "were audited."
)
_MATCHES = "Every file matches the manifest. That check catches mistakes, and not forgery: the manifest is not signed."


class ShareClaim(NamedTuple):
    proof: bool
    secrets: list[str]


def scan_share(found: ScanResult, folder: Path) -> ShareClaim:
    """The claim has a proof only if the audit passed, and every file is the one that ``protect`` wrote."""
    with refusing_damage(path := folder / DESCRIPTION):
        contents(path)
        stored = read_stored(path)
        found.label, found.classes, claim = stored["label"], stored["classes"], _claim(stored, folder)
        encoder = ScanResult()
        columns = scan_encoder(encoder, stored)
        if target := stored.get("target"):
            error = SINGLE * (abs(target["mean"]) + target["scale"])
            encoder.add(about(LABEL_MEAN, target["mean"], error, "the encoder's mean of the label"))
    names = sorted(os.listdir(folder))
    has_manifest = "manifest" in stored or MANIFEST in names
    faults = mismatches(folder) if has_manifest else {}
    for name, fault in faults.items():
        found.add_unread(f"{name}, which {fault}")
    if not faults:
        found.note(_MATCHES if has_manifest else _NO_MANIFEST)
    elif claim.proof:
        found.note("The proof is void, because the folder is not as `protect` wrote it.")
    claim_holds = not faults.keys() & {DESCRIPTION, MANIFEST}
    as_written = [name for name in names if claim_holds and name not in faults]
    # These need no more reading. An older share is also judged as the release that wrote it judged it.
    covered = as_written if claim.proof or not has_manifest else []

    proof = claim.proof and not faults
    found.include(encoder, (lambda told: told) if proof else partial(_of_mixed_rows, claim.secrets, stored["label"]))
    if not claim.proof and columns:
        found.note(
            "The encoder was fitted on rows mixed to the band's middle, so it says nothing about the audited figure."
        )
    for name in (name for name in _MODELS if name in names):
        # The figures of equalized rows must not be mistaken for those of a file that was put beside them.
        if faults and name in covered:
            continue
        own = _scan_model(folder / name, found, encoder, columns)
        if stored.get("prior") is not None and name in as_written:
            own = _without_label(own, claim.proof)
        if name in covered:
            own.unread.clear()
        found.include(own, lambda told: told)
    for name in (name for name in names if name not in (*_MODELS, *_WITHOUT_STATISTICS, *faults)):
        advice = " Load it yourself, and call jaxcpi.scan on the object." if name.endswith(".joblib") else ""
        found.note(f"{name} was not read.{advice}")
        if name not in covered:
            found.add_unread(name)
    if stored.get("holds_rows"):
        found.add(Statement(figure=STORED_ROWS, where=f"the model's file, as {DESCRIPTION} records"))
    return claim._replace(proof=proof)


def _scan_model(path: Path, found: ScanResult, encoder: ScanResult, columns: TracedColumns) -> ScanResult:
    """What one of the model's files states, besides its copy of the encoder."""
    own, new = ScanResult(classes=found.classes), ScanResult()
    scan_file(own, path, columns)
    own.inputs = {key: value for key, value in own.inputs.items() if not key.startswith("input ")}
    new.include(own, lambda told: None if told.column in encoder.inputs and told.where == IN_THE_GRAPH else told)
    new.unread = [f"{part}, in {path.name}" for part in new.unread]
    return new


def _without_label(own: ScanResult, proof: bool) -> ScanResult:
    """Calibration moves the scores from which the label's rate is read, so that they would give a wrong one."""
    new = ScanResult()
    new.include(own, lambda told: None if told.figure in LABEL_FIGURES else told)
    new.note("The model was calibrated to a public prior, so the label's rate was not read from its scores.")
    if not proof:
        new.add_unread("the label's rate behind the calibrated scores")
    return new


def _of_mixed_rows(secrets: list[str], label: str, told: Statement) -> Statement | None:
    if told.figure == CATEGORIES:
        return told
    if any(_is_about(secret, told.column or label) for secret in secrets):
        return None
    return replace(told, estimate=True, assumes=("it is the same in the table as in the encoder's sample",))


def _is_about(secret: str, column: str) -> bool:
    return bool(column) and (
        secret.startswith(f"mean({column})") or (secret.startswith(column) and secret[len(column) :][:1] in "=<>")
    )


def _claim(stored: Mapping[str, Any], folder: Path) -> ShareClaim:
    """The first release wrote it only on the card, and the second claimed a proof even where the audit failed."""
    card = contents(folder / _CARD).decode(errors="replace") if (folder / _CARD).is_file() else ""
    passed = "\n- Verdict: `leaks`" not in card
    if "proof" in stored or "manifest" in stored:
        return ShareClaim(stored.get("proof") is True and passed, list(map(str, stored.get("secrets", ()))))
    secrets = [
        found[2] for found in re.finditer(r"^- Audited figure: .*? rows with (`+) ?(.*?) ?\1\. It may", card, re.M)
    ]
    equalized = "\n- Defense: `equalize`." in card if card else _defense_in_graph(folder / "model.onnx") == "equalize"
    return ShareClaim(equalized and passed, secrets)


def _defense_in_graph(path: Path) -> Any:
    from jaxcpi.formats.onnx.read import load_onnx, properties

    return json.loads(properties(load_onnx(path)).get("training", "{}")).get("defense") if path.is_file() else None

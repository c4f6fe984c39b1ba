"""The folder that is handed over. Nothing in it may tell the rate."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.formats.description import DESCRIPTION, MANIFEST, description_text
from jaxcpi.formats.mlflow import MLMODEL
from jaxcpi.formats.registry import FORMATS, NATIVE_FILES, kind_of
from jaxcpi.formats.release import CARD, SHARE_FILES, HandOver, Release
from jaxcpi.share.card import card_text
from jaxcpi.share.manifest import write_manifest
from jaxcpi.storage.atomic import atomic_folder


class Share(NamedTuple):
    files: list[str]
    runnable: bool
    """Whether the model is among them."""
    notes: list[str]
    """For the owner: why it has this form."""
    holds_rows: bool = False
    """Whether its model holds training rows. The first note then says where."""


def write_share(
    folder: Path,
    release: Release,
    dataset: Dataset,
    card: Mapping[str, Any],
    doubt: str | None,
    replaces: str | None = None,
    served_only: bool = False,
) -> Share:
    """Write all files or none, in place of an earlier model in ``folder``.

    ``card`` may give secrets, figures, defense, proof, verdict, access, epochs and notes. ``replaces`` is the old
    model's file. If that is part of an MLflow folder, the share becomes one too.
    """
    from jaxcpi.formats.onnx.graph import description, input_names

    encoder, label, classes = release.encoder, release.label, release.classes
    image = {"image": release.input_shape} if encoder is None else {}
    card = {**card, **image, **release.card}
    with atomic_folder(folder, SHARE_FILES) as partial:
        form = release.write(HandOver(partial, description(encoder, label, classes, card), dataset, doubt, served_only))
        named: dict[str, Any] = {} if form.name is None else {"form": form.name}
        named |= {} if classes else {"task": "regression", "target": release.target}
        named |= {name: card[name] for name in ("proof", "secrets") if name in card}
        if card.get("verdict") == "leaks" and "proof" in named:
            named["proof"] = False  # The audit found that one of the proof's assumptions does not hold.
        if shift := card.get("prior"):
            named["prior"] = {
                each["secret"]: each["prior" if shift["applied"] else "assumed"] for each in shift["priors"]
            }
        if form.holds_rows:
            named["holds_rows"] = True
        named["manifest"] = MANIFEST
        (partial / DESCRIPTION).write_text(
            description_text(encoder, label, classes, **named, **image), encoding="utf-8"
        )
        inputs = {} if encoder is None else input_names(encoder)
        (partial / CARD).write_text(card_text(encoder, inputs, label, classes, card, form.manual), encoding="utf-8")
        notes = [*form.notes, *_wrap_like(replaces, partial)]
        write_manifest(partial)
    return Share(
        sorted(os.listdir(folder)),
        form.name != "none" or any(os.path.exists(folder / name) for name in NATIVE_FILES),
        notes,
        form.holds_rows,
    )


def _wrap_like(old_file: str | None, folder: Path) -> list[str]:
    """Returns notes for the owner."""
    if old_file is None or not (parent := Path(old_file).expanduser().parent).joinpath(MLMODEL).is_file():
        return []
    from jaxcpi.formats.mlflow.read import read_folder
    from jaxcpi.formats.mlflow.write import write_wrapper

    try:
        old = read_folder(parent)
    except InputError:  # It describes some other model.
        return []
    retraining = FORMATS[kind_of(old_file)].retraining
    same = old.file.name == Path(old_file).name and old.flavor == kind_of(old_file)
    if not same or retraining is None or not (folder / retraining.file_name).exists():
        return []
    return write_wrapper(folder, retraining.file_name, old)

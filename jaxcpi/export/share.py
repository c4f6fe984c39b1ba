"""Writing the shared model in the form that suits its kind."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxcpi.export.model import write_model
from jaxcpi.models.mlp import MLP
from jaxcpi.study.shared_model import SharedModel


def write_share(folder: Path, model: SharedModel, card: Mapping[str, Any]) -> None:
    if type(model.network) is MLP and model.encoder is not None:
        write_model(
            folder, model.params, model.encoder, model.label, model.classes, {**card, "hidden": model.network.hidden}
        )

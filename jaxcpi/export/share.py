"""Writing the shared model in the form that suits its kind."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict
from safetensors.numpy import save

from jaxcpi.data.dataset import Dataset
from jaxcpi.export import manuals
from jaxcpi.export.atomic import atomic_folder
from jaxcpi.export.card import card_text
from jaxcpi.export.description import DESCRIPTION, FORMAT, WEIGHTS, description_text
from jaxcpi.export.model import CARD, ENCODER, FILES, ONNX, PROGRAM, SHARE_FILES, write_model
from jaxcpi.export.onnx_graph import description, encoding_graph, input_names
from jaxcpi.export.onnx_images import network_graph
from jaxcpi.export.share_estimator import Form, write_estimator
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP
from jaxcpi.study.shared_model import SharedModel


class Share(NamedTuple):
    files: list[str]
    runnable: bool
    """Whether the model is among them."""
    notes: list[str]
    """For the owner: why it has this form."""


def write_share(folder: Path, model: SharedModel, dataset: Dataset, card: Mapping[str, Any], proof: bool) -> Share:
    """``dataset`` is only used to check a converted model against the original."""
    encoder = model.encoder
    if type(model.network) is MLP and encoder is not None:
        write_model(folder, model.params, encoder, model.label, model.classes, {**card, "hidden": model.network.hidden})
        return Share(sorted(FILES), True, [])
    image = {"image": model.input_shape} if encoder is None else {}
    about = description(encoder, model.label, model.classes, card)
    with atomic_folder(folder, SHARE_FILES) as partial:
        if model.fitted is not None:
            kind, form = _estimator_name(model.fitted.estimator), write_estimator(partial, model, dataset, about, proof)
        else:
            kind, form = type(model.network).__name__, _write_network(partial, model, about)
        text = description_text(encoder, model.label, model.classes, form=form.name, **image)
        (partial / DESCRIPTION).write_text(text, encoding="utf-8")
        inputs = {} if encoder is None else input_names(encoder)
        text = card_text(encoder, inputs, model.label, model.classes, {**card, **image, "model": kind}, form.manual)
        (partial / CARD).write_text(text, encoding="utf-8")
    return Share(sorted(os.listdir(folder)), form.name != "none", form.notes)


def _estimator_name(estimator: Any) -> str:
    if hasattr(estimator, "steps"):
        return " + ".join(_estimator_name(step) for _, step in estimator.steps if hasattr(step, "fit"))
    return (
        _estimator_name(estimator.estimator)
        if type(estimator).__name__ == "NumberedClasses"
        else type(estimator).__name__
    )


def _write_network(folder: Path, model: SharedModel, about: Mapping[str, str]) -> Form:
    network, encoder, shape = model.network, model.encoder, model.input_shape
    assert network is not None
    arrays = {name: np.array(leaf, order="C") for name, leaf in flatten_dict(model.params, sep=".").items()}
    (folder / WEIGHTS).write_bytes(save(arrays, metadata={"jaxcpi_format": str(FORMAT)}))
    if type(network) in (MLP, CNN):
        graph, flow = network_graph(arrays, shape)
        (folder / ONNX).write_bytes(graph.serialized(flow, len(model.classes), about))
        return Form("onnx", manuals.IMAGES, [])
    if encoder is not None:
        graph, flow = encoding_graph(encoder)
        (folder / ENCODER).write_bytes(graph.serialized(flow, encoder.width, about, f"{graph.prefix}inputs"))
    (folder / PROGRAM).write_bytes(_program(model))
    note = f"jaxcpi cannot convert a module of your own to ONNX, so share/ has {PROGRAM}, which runs with JAX alone."
    return Form("jax", manuals.IMAGE_PROGRAM if encoder is None else manuals.PROGRAM, [note])


def _program(model: SharedModel) -> bytes:
    from jax import export

    def answer(row: jax.Array) -> jax.Array:
        assert model.network is not None
        return jax.nn.softmax(logits_of(model.network, model.params, row[None])[0])

    # Row by row, since a module may ask for len(x), which an open number of rows does not have.
    rows = jax.ShapeDtypeStruct((*export.symbolic_shape("rows"), *model.input_shape), np.float32)
    # A program's debugging notes would name the owner's files.
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        return bytes(export.export(jax.jit(jax.vmap(answer)), platforms=("cpu", "cuda", "tpu"))(rows).serialize())
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)

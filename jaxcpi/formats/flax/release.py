"""A Flax network with its parameters, as a release."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict
from safetensors.numpy import save

from jaxcpi.formats import usage
from jaxcpi.formats.description import FORMAT, WEIGHTS
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.release import ENCODER, ONNX, PROGRAM, Form, HandOver, Release
from jaxcpi.models.adapted import Adapted
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP, Params


@dataclass(frozen=True, kw_only=True, eq=False)
class NetworkRelease(Release):
    network: nn.Module
    weights: Params
    constants: Mapping[Place, float] = field(default_factory=dict)

    @property
    def params(self) -> Params:
        return self.weights

    @property
    def module(self) -> Any:
        if isinstance(self.network, Adapted):
            return self.network.rebuild(flatten_dict(self.weights))
        return self.network.bind({"params": self.weights})

    @property
    def card(self) -> dict[str, Any]:
        if type(self.network) is MLP and self.encoder is not None:
            return {"hidden": self.network.hidden}
        return {"model": network_name(self.network)}

    @property
    def numbers(self) -> Mapping[Place, float]:
        return self.constants

    def answers(self, inputs: Any) -> np.ndarray:
        return np.asarray(_compiled(self.network, self.weights, self.target, inputs))

    def write(self, hand_over: HandOver) -> Form:
        from jaxcpi.formats.onnx.graph import dense_layers, encoding_graph
        from jaxcpi.formats.onnx.images import network_graph

        folder, about, encoder = hand_over.folder, hand_over.about, self.encoder
        arrays = {name: np.array(leaf, order="C") for name, leaf in flatten_dict(self.weights, sep=".").items()}
        (folder / WEIGHTS).write_bytes(save(arrays, metadata={"jaxcpi_format": str(FORMAT)}))
        if type(self.network) is MLP and encoder is not None:
            graph, flow = encoding_graph(encoder)
            (folder / ONNX).write_bytes(
                graph.finished(dense_layers(graph, flow, arrays, self.target), self.classes, about)
            )
            return Form(None, usage.MLP) if self.classes else Form("onnx", usage.ENCODED)
        if type(self.network) in (MLP, CNN) and encoder is None:
            graph, flow = network_graph(arrays, self.input_shape, self.target)
            (folder / ONNX).write_bytes(graph.finished(flow, self.classes, about))
            return Form("onnx", usage.IMAGES)
        if encoder is not None:
            graph, flow = encoding_graph(encoder)
            (folder / ENCODER).write_bytes(graph.serialized(flow, encoder.width, about, f"{graph.prefix}inputs"))
        (folder / PROGRAM).write_bytes(_program(self))
        note = (
            f"jaxcpi cannot convert a module of your own to ONNX, so share/ has {PROGRAM}, which runs with JAX alone."
        )
        return Form("jax", usage.IMAGE_PROGRAM if encoder is None else usage.PROGRAM, (note,))


def network_name(network: Any) -> str:
    return network.name if isinstance(network, Adapted) else type(network).__name__


def _answers(network: Any, params: Params, target: dict[str, float] | None, x: jax.Array) -> jax.Array:
    outputs = network.apply({"params": params}, x)
    return jax.nn.softmax(outputs) if target is None else outputs * target["scale"] + target["mean"]


_compiled = jax.jit(_answers, static_argnums=0)


def _program(model: NetworkRelease) -> bytes:
    from jax import export

    def answer(row: jax.Array) -> jax.Array:
        return _answers(model.network, model.weights, model.target, row[None])[0]

    # Row by row, since a module may ask for len(x), which an open number of rows does not have.
    rows = jax.ShapeDtypeStruct((*export.symbolic_shape("rows"), *model.input_shape), np.float32)
    # A program's debugging notes would name the owner's files.
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        return bytes(export.export(jax.jit(jax.vmap(answer)), platforms=("cpu", "cuda", "tpu"))(rows).serialize())
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)

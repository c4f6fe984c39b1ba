"""Any Flax module's weights as a list of layers, so that one view serves dense and convolutional networks."""

import re
from typing import NamedTuple

import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jaxtyping import Array, Float

from jaxcpi.models.mlp import Params


class Layer(NamedTuple):
    kernel: Float[Array, "places inputs outputs"]
    """``places`` runs over a convolution's window, or over the pixels that a dense layer reads. Else it is 1."""
    bias: Float[Array, " outputs"]


def layers_of(params: Params) -> list[Layer]:
    """Every array with two or more axes, convolutions first and otherwise in the order of their names."""
    leaves = flatten_dict(params)
    kernels = [path for path, leaf in leaves.items() if leaf.ndim >= 2] or list(leaves)
    layers: list[Layer] = []
    convolved = False
    for path in sorted(kernels, key=lambda path: (leaves[path].ndim <= 2, _natural("/".join(path)))):
        kernel = jnp.atleast_2d(leaves[path])
        inputs, outputs = kernel.shape[-2:]
        if convolved and kernel.ndim == 2 and inputs % len(layers[-1].bias) == 0:
            inputs = len(layers[-1].bias)
        bias = leaves.get((*path[:-1], "bias"))
        has_bias = bias is not None and bias.shape == (outputs,)
        layers.append(Layer(kernel.reshape(-1, inputs, outputs), bias if has_bias else jnp.zeros(outputs)))
        convolved = kernel.ndim > 2
    return layers


def feeds(below: Layer, above: Layer) -> bool:
    """Whether the units of ``below`` can be the inputs of ``above``."""
    return below.kernel.shape[-1] == above.kernel.shape[-2]


def _natural(name: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(6), name)

"""The multilayer perceptron of the D-S²HARE paper. Without hidden layers, it is a logistic regression."""

import math
from itertools import pairwise
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

Params = Any
"""A Flax module's ``params`` collection. In a fleet, every leaf has a leading axis over the models."""


class MLP(nn.Module):
    """Dense layers ``layer0``, ``layer1``, ... with ReLU between them, returning one logit per class."""

    hidden: tuple[int, ...] = (32, 16)
    classes: int = 2

    @nn.compact
    def __call__(self, x: Float[Array, "rows ..."]) -> Float[Array, "rows classes"]:
        x = x.reshape(x.shape[0], -1)
        for index, width in enumerate(self.hidden):
            x = nn.relu(nn.Dense(width, name=f"layer{index}")(x))
        return nn.Dense(self.classes, name=f"layer{len(self.hidden)}")(x)


def init_params(key: Key[Array, ""], model: nn.Module, x: Float[Array, "rows ..."]) -> Params:
    """Like ``model.init``.

    An MLP's weights come from one random draw of the same distribution, which compiles faster.
    """
    if type(model) is not MLP:
        return model.init(key, x[:1])["params"]
    shapes = list(pairwise((math.prod(x.shape[1:]), *model.hidden, model.classes)))
    # Flax's lecun_normal, at a fan-in of 1.
    noise, params = nn.initializers.lecun_normal()(key, (1, sum(map(math.prod, shapes))))[0], {}
    for index, (inputs, outputs) in enumerate(shapes):
        kernel, noise = noise[: inputs * outputs].reshape(inputs, outputs), noise[inputs * outputs :]
        params[f"layer{index}"] = {"kernel": kernel / inputs**0.5, "bias": jnp.zeros(outputs)}
    return params


def logistic(classes: int = 2) -> MLP:
    """Multinomial logistic regression."""
    return MLP(hidden=(), classes=classes)


def has_plain_layers(model: Any) -> bool:
    """Whether its parameters are exactly ``layer0``, ``layer1`` and so on, with ReLU between them.

    Code that works on those layers directly asks this first. A subclass may compute something else from them.
    """
    return type(model) is MLP

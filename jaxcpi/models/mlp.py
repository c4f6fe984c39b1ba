"""The paper's multilayer perceptron, and logistic regression as its case without hidden layers."""

from typing import Any

import flax.linen as nn
from jaxtyping import Array, Float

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


def logistic(classes: int = 2) -> MLP:
    """Multinomial logistic regression."""
    return MLP(hidden=(), classes=classes)

"""The paper's static attack on weights: a network on all weights, with neurons sorted (Ganju et al. 2018)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcpi.attacks import network
from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.layers import feeds, layers_of
from jaxcpi.attacks.queries import Queries
from jaxcpi.models.mlp import Params


def sort_weights(params: Params) -> Float[Array, " weights"]:
    """All weights, with each hidden layer's neurons in falling order of the sum of their incoming weights."""
    layers, parts = layers_of(params), []
    order = None
    for depth, (kernel, bias) in enumerate(layers):
        if order is not None and feeds(layers[depth - 1], layers[depth]):
            kernel = jnp.einsum("pio,ij->pjo", kernel, order, precision="highest")
        if depth < len(layers) - 1:
            order = _sorting_matrix(kernel.sum(axis=(0, 1)))
            kernel, bias = (jnp.matmul(part, order, precision="highest") for part in (kernel, bias))
        parts += [kernel.ravel(), bias]
    return jnp.concatenate(parts)


def _sorting_matrix(sums: Float[Array, " neurons"]) -> Float[Array, "neurons neurons"]:
    # A product rather than a gather, whose gradient would be a scatter: defenses differentiate this view.
    place = jnp.arange(len(sums))
    before = (sums[None] > sums[:, None]) | ((sums[None] == sums[:, None]) & (place[None] < place[:, None]))
    return (before.sum(axis=1)[:, None] == place).astype(sums.dtype)


def sorted_weights(seen: Seen, queries: Queries) -> Float[Array, " weights"]:
    return sort_weights(seen.params)


ATTACK = Attack(sorted_weights, network.fit, network.score)

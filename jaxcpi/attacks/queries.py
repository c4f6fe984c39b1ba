"""The rows that an attacker asks every model about."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_BASIS = 64
_MOST_SECRET_INPUTS = 4


class Queries(NamedTuple):
    x: Float[Array, "variants queries ..."]
    """The rows as they are, and if the secret's column is an input, with it switched into and out of the group."""
    y: Int[Array, " queries"]
    inside: Bool[Array, " queries"]
    source: Int[Array, "variants queries"]
    """The row that each query takes the secret's column from. The first variant's is the query's own row."""
    basis: Float[Array, "queries directions"]
    """The queries' leading principal components, for summing up a quantity as a linear function of the inputs."""
    directions: Float[Array, "directions inputs"]
    """Inputs worth watching: the secret's own, the difference between the groups' means, and the mean."""


def choose_queries(
    generator: np.random.Generator,
    x: np.ndarray,
    y: np.ndarray,
    inside: np.ndarray,
    rows: np.ndarray,
    secret_inputs: np.ndarray,
    count: int = 1000,
) -> Queries:
    """Up to ``count`` of ``rows``, with as many as half from the smaller side of the secret."""
    members, others = generator.permutation(rows[inside[rows]]), generator.permutation(rows[~inside[rows]])
    few, many = sorted((members, others), key=len)
    chosen = np.concatenate([few[: count // 2], many])
    chosen = chosen[: min(count, round_count(len(chosen)))]
    donors = [generator.choice(side, len(chosen)) for side in (members, others)] if len(secret_inputs) else []
    variants = np.stack([x[chosen]] * (1 + len(donors)))
    for variant, donor in zip(variants[1:], donors, strict=True):
        variant[:, secret_inputs] = x[donor][:, secret_inputs]

    flat = x[chosen].reshape(len(chosen), -1)
    left, sizes, _ = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)
    basis = (left * (sizes > 1e-4 * sizes[0]))[:, :_BASIS]
    gap = flat[inside[chosen]].mean(axis=0) - flat[~inside[chosen]].mean(axis=0)
    watched = np.sort(secret_inputs[np.argsort(-np.abs(gap[secret_inputs]), kind="stable")[:_MOST_SECRET_INPUTS]])
    directions = np.vstack([watched[:, None] == np.arange(len(gap)), gap, flat.mean(axis=0)]).astype(np.float32)
    source = np.stack([chosen, *donors]).astype(np.int32)
    return Queries(*jax.device_put((variants, y[chosen], inside[chosen], source, basis, directions)))


def round_count(count: int) -> int:
    """Up to an eighth fewer, so that tables of nearly the same size share compiled programs."""
    unit = 1 << max(count.bit_length() - 4, 0)
    return count // unit * unit


def side_means(values: Float[Array, "... queries"], queries: Queries) -> Float[Array, "... 2"]:
    """Means over the queries outside the group, and over those inside."""
    return masked_means(values, jnp.stack([~queries.inside, queries.inside], axis=1))


def masked_means(values: Float[Array, "... queries"], masks: Bool[Array, "queries sets"]) -> Float[Array, "... sets"]:
    return values @ (masks / jnp.maximum(masks.sum(axis=0), 1))


def log_probabilities(answers: Float[Array, "... classes"]) -> Float[Array, "... classes"]:
    return jnp.log(jnp.maximum(answers, 1e-7))

"""Ridge regression on how the first layer's units treat the two sides of the secret, summed over the units."""

from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcpi.attacks import ridge
from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.layers import layers_of
from jaxcpi.attacks.probes import weight_probes
from jaxcpi.attacks.queries import Queries, side_means
from jaxcpi.fleet.gradients import logits_of

_QUERIES = 256


def unit_moments(seen: Seen, queries: Queries) -> dict[str, Array]:
    """Each unit is described by a few figures. Sums of their products do not depend on the order of the units."""
    assert seen.model is not None
    model, stride = seen.model, -(-len(queries.y) // _QUERIES)
    x, few = queries.x[0, ::stride], queries._replace(inside=queries.inside[::stride])
    layers = layers_of(seen.params)
    kernel, bias = layers[0].kernel.reshape(-1, len(layers[0].bias)), layers[0].bias

    def margin(params: Array) -> Array:
        logits = logits_of(model, params, x)
        return (logits[:, -1] - (logits.shape[1] > 1) * logits[:, 0]).mean()

    pull = layers_of(jax.grad(margin)(seen.params))[0].bias
    figures = [bias, pull]
    if len(kernel) == queries.directions.shape[1]:
        sums = x.reshape(len(x), -1) @ kernel + bias
        active = side_means((sums > 0).T.astype(sums.dtype), few).T
        figures = [bias, pull / (active.mean(axis=0) + 0.01), *(queries.directions[-4:] @ kernel), *active]
        figures += [sums.std(axis=0)]
    else:
        figures += [kernel.mean(axis=0), kernel.std(axis=0)]
    units = jnp.stack([*figures, jnp.ones_like(bias)])
    weighted = (units * jnp.abs(figures[1])) @ units.T
    pairs = (units[:, None] * units).reshape(-1, len(bias))
    by_input = weight_probes(seen, queries)
    return {
        "norms": by_input["norms"],
        "overlaps": by_input["overlaps"],
        "pairs": _distinct(jnp.stack([units @ units.T, weighted], axis=-1), 2),
        "triples": _distinct((pairs @ units.T).reshape(3 * (len(units),)), 3),
    }


def _distinct(products: Array, order: int) -> Float[Array, " products"]:
    return products[tuple(np.array(list(combinations_with_replacement(range(len(products)), order))).T)].ravel()


ATTACK = Attack(unit_moments, ridge.fit, ridge.score)

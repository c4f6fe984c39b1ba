"""Ridge regression on probes: figures of a model that do not depend on the order of its neurons."""

from itertools import pairwise

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcpi.attacks import ridge
from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.layers import Layer, feeds, layers_of
from jaxcpi.attacks.queries import Queries, side_means
from jaxcpi.attacks.toggle import answer_probes

_ACTIVATION_QUERIES = 256


def probes(seen: Seen, queries: Queries) -> dict[str, Array]:
    return {**weight_probes(seen, queries), **activation_probes(seen, queries), **answer_probes(seen, queries)}


def weight_probes(seen: Seen, queries: Queries) -> dict[str, Array]:
    """Families with one entry for each input of the first layer and one for its bias, and ``layers`` for the rest."""
    layers = layers_of(seen.params)
    kernel = layers[0].kernel.reshape(-1, len(layers[0].bias))
    first, reach = jnp.vstack([kernel, layers[0].bias]), _reach(layers)
    importance = (reach**2).sum(axis=1)
    watched = layers[0].bias[None]
    if len(kernel) == queries.directions.shape[1]:
        watched = jnp.vstack([queries.directions @ kernel, watched])
    return {
        "norms": jnp.log((first**2).mean(axis=1) + 1e-9),
        "means": first.mean(axis=1),
        "weighted norms": jnp.log(first**2 @ importance / (importance.sum() + 1e-12) + 1e-9),
        "paths": first @ reach[:, :4],
        "overlaps": first @ watched.T,
        "layers": jnp.stack([jnp.stack([a.mean(), jnp.log(a.var() + 1e-9)]) for a in jax.tree.leaves(seen.params)]),
    }


def _reach(layers: list[Layer]) -> Float[Array, "units outputs"]:
    """How each unit of the first layer would move the outputs, were the network linear."""
    reach = jnp.eye(len(layers[0].bias))
    for below, above in pairwise(layers):
        if not feeds(below, above):
            return jnp.ones((len(reach), 1))
        reach = reach @ above.kernel.mean(axis=0)
    return reach[:, 1:] - reach[:, :1] if reach.shape[1] > 1 else reach


def activation_probes(seen: Seen, queries: Queries) -> dict[str, Array]:
    """How active each layer is: by group, with the secret toggled, and as a linear function of the inputs."""
    assert seen.model is not None and seen.params is not None
    stride = -(-len(queries.y) // _ACTIVATION_QUERIES)
    few = queries._replace(inside=queries.inside[::stride], basis=queries.basis[::stride])
    x = queries.x[:, ::stride]
    variants, rows = x.shape[:2]
    _, captured = seen.model.apply(
        {"params": seen.params}, x.reshape(-1, *x.shape[2:]), capture_intermediates=True, mutable=["intermediates"]
    )
    means, slopes = [], []
    for leaf in jax.tree.leaves(captured):
        if leaf.ndim < 2 or len(leaf) != variants * rows:
            continue
        units = leaf.reshape(variants, rows, -1)
        active = jnp.maximum(units, 0)
        figures = jnp.stack([(units > 0).mean(axis=-1), active.mean(axis=-1), (units**2).mean(axis=-1)])
        means.append(side_means(figures, few).ravel())
        slopes.append(figures[1, 0] @ few.basis)
        if variants > 1:
            means.append(side_means(jnp.abs(active[1] - active[2]).mean(axis=-1), few))
    return {"activations": jnp.concatenate(means), "activation slopes": jnp.concatenate(slopes)}


ATTACK = Attack(probes, ridge.fit, ridge.score)

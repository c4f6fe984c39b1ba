"""Ridge regression on predicted classes alone, for a model that returns no probabilities."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcpi.attacks import ridge
from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.queries import Queries, side_means


def labels(seen: Seen, queries: Queries) -> dict[str, Array]:
    said = seen.answers.argmax(axis=-1)
    votes = jax.nn.one_hot(said, seen.answers.shape[-1], axis=1)[:, 1:]
    figures = [votes, (said == queries.y)[:, None].astype(float), (said != said[-1])[:, None].astype(float)]
    return {"shares": jnp.concatenate([side_means(f, queries) for f in figures], axis=1), "labels": votes[0]}


ATTACK = Attack(labels, ridge.fit, ridge.score)

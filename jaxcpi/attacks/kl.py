"""The KL attack of Suri, Lu, Chen and Evans (2023): whose answers are the model's nearer to?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.answers import answers
from jaxcpi.attacks.attack import Attack, Cuts, Rates, Weights
from jaxcpi.attacks.features import high_against_low
from jaxcpi.attacks.queries import log_probabilities


class Contrast(NamedTuple):
    probabilities: Float[Array, "queries classes"]
    entropy: Float[Array, ""]


def _complete(views: Float[Array, "models queries classes-1"]) -> Float[Array, "models queries classes"]:
    return jnp.concatenate([1 - views.sum(axis=-1, keepdims=True), views], axis=-1)


@jax.jit
def fit(key: Key[Array, ""], views: Array, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> Contrast:
    """KL(shadow ‖ model) is linear in the model's log-probabilities, so all pairs of shadows sum to one contrast."""
    probabilities, contrast = _complete(views), high_against_low(rates, weights)
    return Contrast(
        jnp.tensordot(contrast, probabilities, 1),
        -contrast @ (probabilities * log_probabilities(probabilities)).sum(axis=(1, 2)),
    )


@jax.jit
def score(state: Contrast, views: Array) -> Float[Array, " models"]:
    """The mean divergence from the low-rate shadows, less that from the high-rate ones."""
    return (jnp.tensordot(log_probabilities(_complete(views)), state.probabilities, 2) + state.entropy) / views.shape[1]


ATTACK = Attack(answers, fit, score)

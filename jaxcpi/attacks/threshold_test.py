"""The threshold test of Suri and Evans (2022): accuracy on the one test set where shadows differ most."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Weights
from jaxcpi.attacks.features import high_against_low
from jaxcpi.attacks.loss_test import accuracies


@jax.jit
def fit(
    key: Key[Array, ""], views: Float[Array, "models 2"], rates: Rates, cuts: Cuts = None, weights: Weights = None
) -> Float[Array, "2"]:
    """The mix of the two sides in the chosen test set, signed. The audit sets the threshold, as for every attack."""
    ends = jnp.stack([rates.min(), rates.max()])
    mixes = jnp.stack([1 - ends, ends], axis=1)
    gaps = mixes @ (high_against_low(rates, weights) @ views)
    best = jnp.argmax(jnp.abs(gaps))
    return mixes[best] * jnp.sign(gaps[best])


def score(state: Float[Array, "2"], views: Float[Array, "models 2"]) -> Float[Array, " models"]:
    return views @ state


ATTACK = Attack(accuracies, fit, score)

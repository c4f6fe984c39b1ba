"""Turning stacked views and rates into what a learner takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcpi.attacks.attack import Cuts, Rates, Weights


class Scaler(NamedTuple):
    mean: Float[Array, " features"]
    gain: Float[Array, " features"]

    def __call__(self, x: Float[Array, "... features"]) -> Float[Array, "... features"]:
        return (x - self.mean) * self.gain


def on_host(tree: Any) -> bool:
    """Whether all arrays are NumPy's. Some attacks then compute with NumPy, in less time than compiling would take."""
    return all(isinstance(leaf, np.ndarray | np.generic | int | float) for leaf in jax.tree.leaves(tree))


def flatten(views: Any) -> Float[Array, "models features"]:
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(views)], axis=1)


def fit_scaler(x: Float[Array, "models features"], weights: Weights = None) -> Scaler:
    """Standardize. A feature that varies only by rounding becomes 0."""
    mean = jnp.average(x, axis=0, weights=weights)
    spread = jnp.sqrt(jnp.average((x - mean) ** 2, axis=0, weights=weights))
    return Scaler(mean, jnp.where(spread > 1e-5 * jnp.abs(mean) + 1e-7, 1 / spread, 0))


def shadow_weights(rates: Rates, weights: Weights) -> Float[Array, " models"]:
    """The given weights, or else equal ones that sum to 1."""
    return jnp.full(len(rates), 1 / len(rates)) if weights is None else weights


def classes_of(rates: Rates, cuts: Cuts) -> tuple[Int[Array, " models"], int]:
    """Each rate's class, and how many classes there are."""
    edges = jnp.mean(rates)[None] if cuts is None else jnp.asarray(cuts)
    return (rates[:, None] > edges + 1e-7).sum(axis=1), len(edges) + 1


def high_against_low(rates: Rates, weights: Weights) -> Float[Array, " models"]:
    """Factors that give the mean over shadows with a high rate, less the mean over those with a low one."""
    shares, high = shadow_weights(rates, weights), rates > rates.mean()
    return jnp.where(high, shares / (shares @ high + 1e-12), -shares / (shares @ ~high + 1e-12))

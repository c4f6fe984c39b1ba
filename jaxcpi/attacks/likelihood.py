"""The rate's posterior mean, if whitened probes are Gaussian around a mean that is quadratic in the rate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Weights
from jaxcpi.attacks.features import Scaler, fit_scaler, flatten, shadow_weights
from jaxcpi.attacks.probes import probes

_GRID = 33


class Likelihood(NamedTuple):
    scaler: Scaler
    filters: Float[Array, "features grid"]
    """Σ⁻¹μ(r) for each rate r of the grid."""
    offsets: Float[Array, " grid"]
    grid: Float[Array, " grid"]


@jax.jit
def _fit(views: Any, rates: Rates, weights: Weights) -> Likelihood:
    x, shares = flatten(views), shadow_weights(rates, weights)
    scaler, root = fit_scaler(x, weights), jnp.sqrt(shares)[:, None]
    grid = jnp.quantile(rates, jnp.linspace(0, 1, _GRID))

    def powers(values: Array) -> Array:
        standard = (values - rates.mean()) / rates.std()
        return jnp.stack([standard, standard**2], axis=1)

    center = shares @ powers(rates)
    basis, z = root * (powers(rates) - center), root * scaler(x)
    # With two worlds the square adds nothing, and the small penalty keeps the system regular.
    trend = jnp.linalg.solve(basis.T @ basis + 1e-3 * jnp.eye(2), basis.T @ z)
    noise, means = z - basis @ trend, (powers(grid) - center) @ trend
    # The fewer shadows per feature, the more the covariance is shrunk toward the identity.
    shrink = 0.3 + x.shape[1] * (shares**2).sum()
    if x.shape[1] <= len(x):
        filters = jnp.linalg.solve(noise.T @ noise + shrink * jnp.eye(x.shape[1]), means.T)
    else:
        filters = (
            means.T - noise.T @ jnp.linalg.solve(noise @ noise.T + shrink * jnp.eye(len(x)), noise @ means.T)
        ) / shrink
    return Likelihood(scaler, filters, (means.T * filters).sum(axis=0) / 2, grid)


def fit(key: Key[Array, ""], views: Any, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> Likelihood:
    with jax.default_matmul_precision("highest"):
        return _fit(views, rates, weights)


@jax.jit
def score(state: Likelihood, views: Any) -> Float[Array, " models"]:
    evidence = state.scaler(flatten(views)) @ state.filters - state.offsets
    # Tempered, so that confident posteriors do not all round to the same end of the band.
    return jax.nn.softmax(evidence / (1 + state.offsets.max())) @ state.grid


ATTACK = Attack(probes, fit, score)

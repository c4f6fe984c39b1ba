"""A long view cut down to a few numbers, for attacks that are fitted many times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Weights
from jaxcpi.attacks.features import flatten
from jaxcpi.attacks.ridge import Ridge, fit_ridge

_COMPONENTS = 8


class Summary(NamedTuple):
    """The leading principal components, and a ridge estimate of the rate, which keeps what they would lose."""

    axes: Float[Array, "features components"]
    ridge: Ridge

    def __call__(self, x: Float[Array, "models features"]) -> Float[Array, "models components+1"]:
        return jnp.column_stack([(x - self.ridge.mean) @ self.axes, self.ridge(x)])


@jax.jit
def fit_summary(key: Key[Array, ""], views: Any, rates: Rates) -> tuple[Summary, Float[Array, "models components+1"]]:
    """The summary, and the shadows' own, in which no shadow's estimate has seen its rate."""
    x = flatten(views)
    ridge, left_out = fit_ridge(x, rates)
    centered = x - ridge.mean
    axes = jax.random.normal(key, (x.shape[1], min(_COMPONENTS, *x.shape)))
    for _ in range(4):
        axes, _ = jnp.linalg.qr(((centered @ axes).T @ centered).T)
    return Summary(axes, ridge), jnp.column_stack([centered @ axes, left_out])


def summarized(attack: Attack) -> Attack:
    def fit(key: Key[Array, ""], views: Any, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> Any:
        summary_key, fit_key = jax.random.split(key)
        summary, short = fit_summary(summary_key, views, rates)
        return summary, attack.fit(fit_key, short, rates, cuts, weights)

    def score(state: Any, views: Any) -> Float[Array, " models"]:
        return attack.score(state[1], state[0](flatten(views)))

    return Attack(attack.view, fit, score)

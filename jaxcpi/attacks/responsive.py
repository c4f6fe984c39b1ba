"""The responsive attack (D-S²HARE, Eq. 5): refit for each target, on the shadows that resemble it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxcpi.attacks import answers, network, sorted_weights
from jaxcpi.attacks.attack import Attack, Cuts, Rates, Weights
from jaxcpi.attacks.features import flatten, shadow_weights
from jaxcpi.attacks.summary import summarized

PAPER_WIDTH = 0.75
EFFECTIVE_SHARE = 0.25
_TARGETS_AT_ONCE = 32


def kernel_weights(
    shadows: Float[Array, "shadows features"],
    target: Float[Array, " features"],
    width: float | None = None,
    effective_share: float = EFFECTIVE_SHARE,
) -> Float[Array, " shadows"]:
    """Eq. 5's weights, Kσ(Fᵢ, F) / Σⱼ Kσ(Fⱼ, F), with ``width`` as σ².

    Without a width, σ² is the one at which the effective sample size is ``effective_share`` of the shadows.
    """
    # ‖F‖² is the same for every shadow, and cancels. Centering keeps the rest precise.
    center = shadows.mean(axis=0)
    distances = ((shadows - center) ** 2).sum(axis=1) - 2 * (shadows - center) @ (target - center)
    if width is not None:
        return jax.nn.softmax(-distances / (2 * width))
    scaled = -(distances - distances.min()) / (distances.std() + 1e-30)

    def halve(step: Array, log_sharpness: Array) -> Array:
        too_even = effective_size(jax.nn.softmax(scaled * jnp.exp(log_sharpness))) > effective_share * len(shadows)
        return log_sharpness + jnp.where(too_even, 4.0, -4.0) / 2**step

    return jax.nn.softmax(scaled * jnp.exp(jax.lax.fori_loop(0, 12, halve, jnp.float32(0))))


def effective_size(weights: Float[Array, " shadows"]) -> Float[Array, ""]:
    """Kish's effective sample size, for weights that sum to 1."""
    return 1 / (weights**2).sum()


@jax.tree_util.register_static
class _Cuts(tuple[Cuts]):
    pass


class ResponsiveState(NamedTuple):
    key: Key[Array, ""]
    views: Any
    rates: Rates
    weights: Float[Array, " shadows"]
    cuts: _Cuts


def responsive(attack: Attack, width: float | None = None, effective_share: float = EFFECTIVE_SHARE) -> Attack:
    """Any learned attack, fitted from scratch for each model that it scores."""

    def fit(
        key: Key[Array, ""], views: Any, rates: Rates, cuts: Cuts = None, weights: Weights = None
    ) -> ResponsiveState:
        return ResponsiveState(key, views, rates, shadow_weights(rates, weights), _Cuts((cuts,)))

    @jax.jit
    def score(state: ResponsiveState, views: Any) -> Float[Array, " models"]:
        shadows = flatten(state.views)

        def score_one(view: Any) -> Float[Array, ""]:
            alone = jax.tree.map(lambda leaf: leaf[None], view)
            weights = state.weights * kernel_weights(shadows, flatten(alone)[0], width, effective_share)
            fitted = attack.fit(state.key, state.views, state.rates, state.cuts[0], weights / weights.sum())
            return attack.score(fitted, alone)[0]

        return jax.lax.map(score_one, views, batch_size=_TARGETS_AT_ONCE)

    return Attack(attack.view, fit, score)


# An audit refits for over a thousand targets, which only a summary of the views makes affordable.
_BRIEF = partial(network.fit, steps=50, learning_rate=5e-3)
ON_WEIGHTS = summarized(responsive(sorted_weights.ATTACK._replace(fit=_BRIEF)))
ON_ANSWERS = ON_WEIGHTS._replace(view=answers.answers)

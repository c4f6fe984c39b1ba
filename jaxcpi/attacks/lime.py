"""LIME (Ribeiro, Singh and Guestrin 2016) over a model's weights: which of them does an attack rely on?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Key
from sklearn.linear_model import Ridge

from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.views import ask
from jaxcpi.errors import InputError
from jaxcpi.fleet.train import generator_of
from jaxcpi.models.mlp import Params

Scorer = Callable[[Params], Any]
"""From a fleet's weights to one score for each model."""

_KERNEL_WIDTH = 0.25
_AT_ONCE = 64
_MOST_MASKS = 500_000_000


class Explanation(NamedTuple):
    importance: Params
    """Shaped as the model: how much the score rises when a weight's segment is kept, and not set to 0."""
    by_segment: Float[np.ndarray, " segments"]
    fidelity: float
    """R² of the linear fit on samples that it has not seen. Near 0, the explanation is noise."""


def explain_weights(
    key: Key[Array, ""], score: Scorer, params: Params, *, samples: int = 1000, segments: Params | None = None
) -> Explanation:
    """Set random halves of the weights to 0, and fit a weighted ridge from what was kept to the attack's score.

    Args:
        key: Picks the weights to hide. To compare two attacks, give both the same.
        score: Any attack, such as ``FittedAttack.score`` or the result of ``attack_scorer``.
        params: One model's weights.
        samples: How many altered models to fit on. A fifth as many more measure the fidelity.
        segments: Numbers from 0, shaped as ``params``. Weights with the same number are hidden together. By default
            each is on its own, as in Stock et al., section 6, which needs more samples than there are weights.
    """
    flat, restore = ravel_pytree(params)
    weights = np.asarray(flat)
    segment = np.arange(len(weights)) if segments is None else _flat_segments(segments, params)
    if not 10 <= samples <= _MOST_MASKS // (count := int(segment.max()) + 1):
        raise InputError(f"With {count:,} segments, LIME takes from 10 to {_MOST_MASKS // count:,} samples.")

    total = samples + samples // 5
    kept = generator_of(key).integers(2, size=(-(-total // _AT_ONCE) * _AT_ONCE, count), dtype=bool)
    kept[0] = True
    as_fleet = jax.jit(jax.vmap(restore))
    chunks = (as_fleet(some[:, segment] * weights) for some in np.split(kept, len(kept) // _AT_ONCE))
    scores = np.concatenate([np.asarray(score(fleet), np.float32) for fleet in chunks])
    if scores.shape != (len(kept),) or not np.isfinite(scores).all():
        raise InputError("The attack must give one finite score for each model of a fleet.")

    # The cosine distance from the whole model, under LIME's kernel.
    nearness = np.exp(-(((1 - np.sqrt(kept.mean(axis=1))) / _KERNEL_WIDTH) ** 2) / 2)
    ridge = Ridge(alpha=1, copy_X=False).fit(kept[:samples].astype(np.float32), scores[:samples], nearness[:samples])
    fidelity = ridge.score(kept[samples:total].astype(np.float32), scores[samples:total])
    return Explanation(jax.tree.map(np.asarray, restore(ridge.coef_[segment])), ridge.coef_, float(fidelity))


def attack_scorer(attack: Attack, state: Any, model: nn.Module, queries: Queries) -> Scorer:
    """A fitted attack as a function of weights. An attack on answers gets those of each altered model."""

    @jax.jit
    def views(fleet: Params, queries: Queries) -> Any:
        return jax.lax.map(lambda one: attack.view(Seen(ask(model, one, queries.x), model, one), queries), fleet)

    return lambda fleet: attack.score(state, views(fleet, queries))


def explanation_overlap(first: Explanation, second: Explanation, top: float = 0.1) -> float:
    """The share of one's ``top`` most important segments that are among the other's. By chance it is ``top``."""
    if first.by_segment.shape != second.by_segment.shape or not 0 < top <= 1:
        raise InputError("An overlap needs two explanations with the same segments, and a top above 0 and up to 1.")
    count = max(1, round(top * len(first.by_segment)))
    ours, theirs = (np.argsort(-np.abs(each.by_segment))[:count] for each in (first, second))
    return len(np.intersect1d(ours, theirs)) / count


def _flat_segments(segments: Params, params: Params) -> np.ndarray:
    if jax.tree.map(np.shape, segments) != jax.tree.map(np.shape, params):
        raise InputError("segments must have the same names and shapes as the weights.")
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(segments)])
    if flat.dtype.kind not in "iu" or flat.min() < 0:
        raise InputError("segments must hold whole numbers from 0.")
    return flat

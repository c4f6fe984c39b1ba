"""MARICH's Algorithm 1 as pure steps with fixed shapes. The oracle is queried between ``select`` and ``learn``."""

from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxcpi.extraction.fit import refit
from jaxcpi.extraction.replica import logits_of
from jaxcpi.extraction.samplers import Picks, Sampler, Situation
from jaxcpi.extraction.settings import Extraction
from jaxcpi.models.mlp import Params


class Known(NamedTuple):
    """One run's queries and answers, padded to the budget, and a mask of the pool's rows that are not yet queried."""

    x: Float[Array, "places ..."]
    labels: Int[Array, " places"]
    unasked: Bool[Array, " rows"]


@partial(jax.jit, static_argnames="module")
def init(keys: Key[Array, " runs"], pool: Float[Array, "rows ..."], module: nn.Module) -> Params:
    """An untrained replica for each run."""
    return jax.vmap(lambda key: module.init(key, pool[:1])["params"])(keys)


@partial(jax.jit, static_argnames=("width", "sampler", "module", "settings"))
def select(
    keys: Key[Array, " runs"],
    params: Params,
    known: Known,
    pool: Float[Array, "rows ..."],
    count: int,
    *,
    width: int,
    sampler: Sampler,
    module: nn.Module,
    settings: Extraction,
) -> Int[Array, "runs width"]:
    """Each run's next queries: the first ``count`` of ``width`` positions in the pool."""

    def one(key: Key[Array, ""], params: Params, known: Known) -> Picks:
        logits = partial(logits_of, module, params)
        now = Situation(logits, pool, known.unasked, known.x, known.labels, jax.numpy.asarray(count), width, settings)
        return sampler(key, now)

    return jax.vmap(one)(keys, params, known)


@partial(jax.jit, static_argnames=("module", "settings"))
def learn(
    keys: Key[Array, " runs"],
    params: Params,
    x: Float[Array, "runs places ..."],
    labels: Int[Array, "runs places"],
    effort: Any,
    *,
    module: nn.Module,
    settings: Extraction,
) -> Params:
    """Continue training each run's replica on all its answers."""
    return jax.vmap(partial(refit, effort=effort, module=module, settings=settings))(keys, params, x, labels)

"""Strategies for choosing the next queries. Each is a pure function of a key and a ``Situation``.

A sampler returns ``width`` indices into the pool, best first, and the first ``count`` of them are queried. Only
``width`` determines a shape, so the batch can grow from round to round without recompiling.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxcpi.extraction.fit import losses
from jaxcpi.extraction.settings import Extraction

_LLOYD_STEPS = 10
Picks = Int[Array, " width"]


class Situation(NamedTuple):
    """What the attacker knows at the start of a round."""

    logits: Callable[[Array], Array]
    """The replica so far."""
    pool: Float[Array, "rows ..."]
    unasked: Bool[Array, " rows"]
    x: Float[Array, "places ..."]
    labels: Int[Array, " places"]
    """The answers to ``x``, with -1 for padding."""
    count: Int[Array, ""]  # type: ignore[assignment]
    width: int
    settings: Extraction


Sampler = Callable[[Key[Array, ""], Situation], Picks]


def random(key: Key[Array, ""], now: Situation) -> Picks:
    """Uniformly random rows."""
    return _highest(jax.random.uniform(key, now.unasked.shape), now.unasked, now.width)


def entropy(key: Key[Array, ""], now: Situation) -> Picks:
    """The rows on which the replica's probabilities are most spread out."""
    return _highest(_entropy(now.logits(now.pool)), now.unasked, now.width)


def least_confidence(key: Key[Array, ""], now: Situation) -> Picks:
    """The rows whose likeliest class is least likely."""
    return _highest(-jax.nn.log_softmax(now.logits(now.pool)).max(-1), now.unasked, now.width)


def margin(key: Key[Array, ""], now: Situation) -> Picks:
    """The rows whose two likeliest classes are closest in probability."""
    first, second = jax.lax.top_k(jax.nn.softmax(now.logits(now.pool)), 2)[0].T
    return _highest(second - first, now.unasked, now.width)


def k_center(key: Key[Array, ""], now: Situation) -> Picks:
    """Greedy k-center: repeatedly pick the row whose probabilities are farthest from those of all chosen rows."""
    points, known = (jnp.nan_to_num(jax.nn.softmax(now.logits(rows))) for rows in (now.pool, now.x))

    def approach(gaps: Array, center: Array) -> Array:
        return jnp.minimum(gaps, jnp.square(points - center).sum(-1))

    def pick(gaps: Array, _: None) -> tuple[Array, Array]:
        farthest = gaps.argmax()
        return approach(gaps, points[farthest]).at[farthest].set(-jnp.inf), farthest

    gaps, _ = jax.lax.scan(
        lambda gaps, centers: (jnp.minimum(gaps, _squared_distances(points, centers).min(-1)), None),
        jnp.where(now.unasked, jnp.inf, -jnp.inf),
        # Work in blocks to bound the memory. Padding is moved far from all probability vectors, so it is never nearest.
        jnp.resize(jnp.where(now.labels[:, None] >= 0, known, 9), (math.ceil(len(known) / 64), 64, known.shape[1])),
    )
    return jax.lax.scan(pick, gaps, length=now.width)[1]


def marich(key: Key[Array, ""], now: Situation) -> Picks:
    """Lines 9 to 11 of Algorithm 1: B uncertain rows, γ₁B of those by gradient, and γ₁γ₂B of those by loss."""
    first, second = now.settings.gradient_ratio, now.settings.loss_ratio
    room = min(math.ceil(now.width / (first * second)), len(now.pool))
    uncertain = entropy(key, now._replace(width=room))
    x = now.pool[uncertain]
    among = (jnp.arange(room) < jnp.rint(now.count / (first * second))) & now.unasked[uncertain]
    kept = by_entropy_gradient(key, now.logits, x, among)
    among = (jnp.arange(room) < jnp.rint(now.count / second)) & among[kept]
    return uncertain[kept][by_loss(now, x[kept], among)[: now.width]]


def by_entropy_gradient(
    key: Key[Array, ""], logits: Callable[[Array], Array], x: Float[Array, "rows ..."], among: Bool[Array, " rows"]
) -> Int[Array, " rows"]:
    """Lines 25 to 30 of Algorithm 2: the rows whose ∇ₓH lies nearest to each k-means center of all those gradients."""
    gradients = jax.grad(lambda x: _entropy(logits(x)).sum())(x).reshape(len(x), -1)
    centers = k_means(key, gradients, among, jax.eval_shape(logits, x).shape[-1])
    return _round_robin(_squared_distances(gradients, centers), among, jnp.ones(len(centers), bool))


def by_loss(now: Situation, x: Float[Array, "rows ..."], among: Bool[Array, " rows"]) -> Int[Array, " rows"]:
    """Lines 32 to 36 of Algorithm 2: the rows nearest to each of the k answers that the replica fits worst."""
    logits = now.logits(now.x)
    worst = _highest(losses(logits, now.labels), now.labels >= 0, min(logits.shape))
    distances = _squared_distances(x.reshape(len(x), -1), now.x[worst].reshape(len(worst), -1))
    return _round_robin(distances, among, now.labels[worst] >= 0)


def k_means(
    key: Key[Array, ""], points: Float[Array, "rows size"], among: Bool[Array, " rows"], k: int
) -> Float[Array, "k size"]:
    """Lloyd's algorithm on the points in ``among``, from random ones of them."""
    shuffled = _highest(jax.random.uniform(key, among.shape), among, len(points))

    def step(_: Array, centers: Array) -> Array:
        members = jax.nn.one_hot(_squared_distances(points, centers).argmin(-1), k) * among[:, None]
        sizes = members.sum(0)[:, None]
        return jnp.where(sizes > 0, members.T @ points / jnp.maximum(sizes, 1), centers)

    return jax.lax.fori_loop(0, _LLOYD_STEPS, step, points[shuffled[jnp.arange(k) % among.sum()]])


def _round_robin(
    distances: Float[Array, "rows centers"], among: Bool[Array, " rows"], real: Bool[Array, " centers"]
) -> Int[Array, " rows"]:
    """Rank rows round-robin: each center's nearest row, then each center's second nearest, as in the authors' code.

    The paper instead sums the squared distances. That ranks rows by their distance to the mean of the centers, which
    selects rows that are too similar.
    """
    ranks = jnp.where(among[:, None], jnp.nan_to_num(distances), jnp.inf).argsort(axis=0).argsort(axis=0)
    turns = jnp.where(real, ranks * len(real) + jnp.arange(len(real)), distances.size)
    return _highest(-turns.min(-1), among, len(among))


def _entropy(logits: Array) -> Array:
    return -(jax.nn.softmax(logits) * jax.nn.log_softmax(logits)).sum(-1)


def _squared_distances(points: Array, centers: Array) -> Array:
    return jnp.square(points).sum(-1)[:, None] - 2 * points @ centers.T + jnp.square(centers).sum(-1)


def _highest(scores: Array, among: Array, count: int) -> Array:
    # A diverged replica scores NaN, and even then no row outside ``among`` may come first.
    return jax.lax.top_k(jnp.where(among, jnp.nan_to_num(scores.astype(jnp.float32)), -jnp.inf), count)[1]


SAMPLERS: dict[str, Sampler] = {
    "marich": marich,
    "random": random,
    "entropy": entropy,
    "k-center": k_center,
    "margin": margin,
    "least-confidence": least_confidence,
}

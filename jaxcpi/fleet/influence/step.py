"""How a trained model would change if some of its rows did (D-S²HARE, Eq. 8)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from optax import tree

from jaxcpi.errors import InputError
from jaxcpi.fleet.gradients import cross_entropy, logits_of, task_loss
from jaxcpi.fleet.influence.solve import Operator, SolveInfo, solve
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.mlp import Params

CURVATURES = ("gauss-newton", "exact")


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Solver:
    """How H⁻¹ is applied. A network's exact Hessian is indefinite, so solves with it fail unless heavily damped."""

    curvature: str = "gauss-newton"
    damping: float = 0.03
    tolerance: float = 0.1
    most_steps: int = 30

    def __post_init__(self) -> None:
        if self.curvature not in CURVATURES:
            raise InputError(f"The curvature must be {' or '.join(CURVATURES)}, not {self.curvature!r}.")
        if not (self.damping >= 0 and self.tolerance > 0 and self.most_steps > 0):
            raise InputError("A solve needs a damping of at least 0, and a tolerance and a number of steps above 0.")


class Rows(NamedTuple):
    x: Float[Array, "rows ..."]
    labels: Int[Array, " rows"]


def hvp(function: Callable[[Any], Float[Array, ""]], point: Any, vector: Any) -> Any:
    """The Hessian of a scalar ``function`` at ``point``, times ``vector``. Both may be pytrees.

    >>> import jax.numpy as jnp
    >>> hvp(lambda x: (x**3).sum(), jnp.array([1.0, 2.0]), jnp.array([1.0, 1.0])).tolist()
    [6.0, 12.0]
    """
    return jax.jvp(jax.grad(function), (point,), (vector,))[1]


def curvature(model: nn.Module, params: Params, rows: Rows, kind: str, damping: float) -> Operator:
    """v ↦ (H + damping·I)v for the mean cross-entropy on ``rows``."""
    if kind == "exact":
        loss = partial(task_loss, model, x=rows.x, labels=rows.labels)
        return lambda vector: tree.add_scale(hvp(loss, params, vector), damping, vector)

    logits, push = jax.linearize(lambda weights: logits_of(model, weights, rows.x), params)
    pull, probabilities = jax.linear_transpose(push, params), jax.nn.softmax(logits)

    def gauss_newton(vector: Params) -> Params:
        moved = probabilities * push(vector)
        # A single output is a regression's. Its softmax is 1, which leaves the squared error's own curvature.
        (image,) = pull(
            (moved - (logits.shape[-1] > 1) * probabilities * moved.sum(axis=-1, keepdims=True)) / len(logits)
        )
        return tree.add_scale(image, damping, vector)

    return gauss_newton


def influence(
    params: Params, sample: Rows, old: Rows, new: Rows, recipe: Recipe, solver: Solver
) -> tuple[Params, SolveInfo]:
    """Eq. 8: Δ = −H⁻¹ (Σ ∇l(z′) − Σ ∇l(z)) / |D|, when the rows ``old`` (z) are replaced by ``new`` (z′).

    H is estimated on ``sample``, and |D| is ``recipe.rows``. To only remove or add rows, leave one side empty.
    """

    def loss(weights: Params, rows: Rows) -> Float[Array, ""]:
        x, labels = rows
        return cross_entropy(logits_of(recipe.model, weights, x), labels).sum() if len(labels) else jnp.zeros(())

    def gain(weights: Params) -> Float[Array, ""]:
        return (loss(weights, old) - loss(weights, new)) / recipe.rows

    with jax.default_matmul_precision("highest"):
        operator = curvature(recipe.model, params, sample, solver.curvature, solver.damping + recipe.l2)
        return solve(operator, jax.grad(gain)(params), solver.tolerance, solver.most_steps)

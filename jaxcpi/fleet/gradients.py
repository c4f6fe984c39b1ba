"""A batch's gradient: by autodiff for any Flax module, and by hand, in a faster layout, for the MLP."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxcpi.fleet.cpu.lookups import Coded
from jaxcpi.fleet.cpu.workarounds import materialized, transposed
from jaxcpi.models.mlp import Params, has_plain_layers

Clip = Float[Array, ""] | float | None


class Learner(NamedTuple):
    """How gradients are computed. ``enter`` converts parameters to the layout for that, and ``leave`` converts back."""

    enter: Callable[[Params], Any]
    leave: Callable[[Any], Params]
    gradient: Callable[[Any, Any, Int[Array, " batch"], Clip], Any]


def is_quantity(labels: Array) -> bool:
    return bool(jnp.issubdtype(labels.dtype, jnp.floating))


def to_probabilities(logits: Float[Array, "... outputs"] | np.ndarray) -> Float[Array, "... classes"]:
    """A regression's one output counts as the log-odds of two classes, so that attacks on answers can read it."""
    return jax.nn.softmax(logits if logits.shape[-1] > 1 else jnp.concatenate([jnp.zeros_like(logits), logits], -1))


def cross_entropy(logits: Float[Array, "rows classes"], labels: Int[Array, " rows"]) -> Float[Array, " rows"]:
    """Each row's cross-entropy, or half its squared error if the labels are a regression's."""
    if is_quantity(labels):
        return (logits[..., 0] - labels) ** 2 / 2
    # A one-hot product, because the gradient of an indexed read is a scatter, which is slow under vmap.
    return -(jax.nn.log_softmax(logits) * jax.nn.one_hot(labels, logits.shape[-1])).sum(axis=-1)


def task_loss(model: nn.Module, params: Params, x: Array, labels: Int[Array, " rows"]) -> Float[Array, ""]:
    return cross_entropy(logits_of(model, params, x), labels).mean()


def logits_of(model: nn.Module, params: Params, x: Array) -> Float[Array, "rows classes"]:
    return model.apply({"params": params}, x)  # type: ignore[return-value]


def choose_learner(model: nn.Module) -> Learner:
    return dense_learner() if has_plain_layers(model) else autodiff_learner(model)


def autodiff_learner(model: nn.Module) -> Learner:
    def gradient(params: Params, x: Array, labels: Array, clip: Clip) -> Params:
        of_rows = jax.grad(task_loss, argnums=1)
        if clip is None:
            return of_rows(model, params, x, labels)
        each = jax.vmap(lambda row, label: of_rows(model, params, row[None], label[None]))(x, labels)
        return clipped_mean(each, clip)

    return Learner(lambda params: params, lambda params: params, gradient)


def clipped_mean(each: Params, clip: Float[Array, ""] | float) -> Params:
    """The mean of per-row gradients, each first clipped to the norm ``clip``."""
    scale = _shrink(jax.vmap(optax.tree.norm)(each), clip)
    return jax.tree.map(lambda leaf: jnp.tensordot(scale / len(scale), leaf, 1), each)


def dense_learner() -> Learner:
    """The MLP, in a layout in which no product has a transposed side, as XLA's CPU backend wants them.

    The first hidden layer's kernel is [inputs, outputs]. The others are [outputs, inputs], with one row of the batch
    per column, so that narrow layers and the softmax work on whole vectors.
    """

    def flipped(params: Params) -> Params:
        names = [name for name in params if name != "layer0"] or ["layer0"]
        return {**params, **{name: {**params[name], "kernel": params[name]["kernel"].T} for name in names}}

    return Learner(flipped, flipped, _backpropagate)


def _backpropagate(params: Params, x: Array | Coded, labels: Array, clip: Clip) -> Params:
    *lower, last = (params[f"layer{depth}"] for depth in range(len(params)))
    rows = x.numbers if isinstance(x, Coded) else x.reshape(len(x), -1)
    times = x.times if isinstance(x, Coded) else partial(jnp.matmul, rows)
    hidden = _relu(times(lower[0]["kernel"]) + lower[0]["bias"]) if lower else rows
    inputs = [transposed(hidden)]
    for layer in lower[1:]:
        inputs.append(_relu(layer["kernel"] @ inputs[-1] + layer["bias"][:, None]))
    # Two classes have one error between them, so their products are worked out for one.
    signs = jnp.array([-1.0, 1.0]) if len(last["bias"]) == 2 else None
    upper = [*lower[1:], last if signs is None else jax.tree.map(lambda leaf: leaf[1:] - leaf[:1], last)]
    errors = [_output_error(upper[-1]["kernel"] @ inputs[-1] + upper[-1]["bias"][:, None], labels)]
    for layer, outputs in zip(upper[:0:-1], inputs[:0:-1], strict=True):
        errors.insert(0, _where_active(outputs, transposed(layer["kernel"]) @ errors[0]))
    lowest = _where_active(hidden, transposed(errors[0]) @ upper[0]["kernel"]) if lower else None

    if clip is not None:
        squares = [_squares(error, below, axis=0) for error, below in zip(errors, inputs, strict=True)]
        squares += [] if signs is None else squares[-1:]
        squares += [] if lowest is None else [_squares(lowest, rows, axis=1)]
        scale = _shrink(len(rows) * jnp.sqrt(sum(squares)), clip)
        errors, lowest = [error * scale for error in errors], None if lowest is None else lowest * scale[:, None]

    # XLA sums along a row faster as a product.
    ones, grads = materialized(jnp.ones(len(rows))), []
    if lowest is not None:
        kernel = x.gradient(lowest, len(lower[0]["kernel"])) if isinstance(x, Coded) else transposed(rows) @ lowest
        grads.append({"kernel": kernel, "bias": lowest.sum(axis=0)})
    for error, below in zip(errors, inputs, strict=True):
        by_rows = hidden if below is inputs[0] else transposed(below)
        grads.append({"kernel": error @ by_rows if len(error) > 1 else below @ error[0], "bias": error @ ones})
    if signs is not None:
        grads[-1] = {"kernel": signs[:, None] * grads[-1]["kernel"], "bias": signs * grads[-1]["bias"]}
    return {f"layer{depth}": layer for depth, layer in enumerate(grads)}


def _relu(sums: Array) -> Array:
    # One instruction, where jnp.maximum takes three.
    return jnp.where(sums < 0, 0, sums)


def _where_active(outputs: Array, errors: Array) -> Array:
    # A product, because jnp.where becomes a masked store, which is slow on AMD's CPUs.
    return errors * jnp.where(outputs > 0, 1, outputs)


def _squares(errors: Array, inputs: Array, axis: int) -> Float[Array, " batch"]:
    """A row's gradient in a layer is an outer product, so its squared norm is a product of two."""
    return (errors**2).sum(axis) * ((inputs**2).sum(axis) + 1)


def _output_error(logits: Float[Array, "outputs batch"], labels: Array) -> Float[Array, "outputs batch"]:
    """The mean cross-entropy's gradient with respect to the logits, or to the difference of two."""
    if len(logits) == 1:
        predicted = logits if is_quantity(labels) else jax.nn.sigmoid(logits)
        return materialized((predicted - labels) / len(labels))  # type: ignore[no-any-return]
    return (jax.nn.softmax(logits, axis=0) - jax.nn.one_hot(labels, len(logits), axis=0)) / len(labels)


def _shrink(norms: Array, clip: Float[Array, ""] | float) -> Array:
    return clip / jnp.maximum(norms, clip)

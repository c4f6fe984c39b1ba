"""A batch's gradient: by autodiff for any Flax module, and by hand, in a faster layout, for the MLP."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxcpi.fleet.draw import Data
from jaxcpi.fleet.packing import unpack
from jaxcpi.models.mlp import MLP, Params

Clip = Float[Array, ""] | float | None
Layers = list[tuple[Array, ...]]


class Learner(NamedTuple):
    """Parameters enter a layout of the learner's own, are trained there, and leave it."""

    enter: Callable[[Params], Any]
    leave: Callable[[Any], Params]
    fetch: Callable[[Int[Array, " batch"]], Any]
    gradient: Callable[[Any, Any, Int[Array, " batch"], Clip], Any]


def cross_entropy(logits: Float[Array, "rows classes"], labels: Int[Array, " rows"]) -> Float[Array, " rows"]:
    # A one-hot product, because the gradient of an indexed read is a scatter, which is slow under vmap.
    return -(jax.nn.log_softmax(logits) * jax.nn.one_hot(labels, logits.shape[-1])).sum(axis=-1)


def task_loss(model: nn.Module, params: Params, x: Array, labels: Int[Array, " rows"]) -> Float[Array, ""]:
    return cross_entropy(logits_of(model, params, x), labels).mean()


def logits_of(model: nn.Module, params: Params, x: Array) -> Float[Array, "rows classes"]:
    return model.apply({"params": params}, x)  # type: ignore[return-value]


def choose_learner(model: nn.Module, data: Data) -> Learner:
    return dense_learner(data) if type(model) is MLP else autodiff_learner(model, data)


def autodiff_learner(model: nn.Module, data: Data) -> Learner:
    def gradient(params: Params, x: Array, labels: Array, clip: Clip) -> Params:
        of_rows = jax.grad(task_loss, argnums=1)
        if clip is None:
            return of_rows(model, params, x, labels)
        each = jax.vmap(lambda row, label: of_rows(model, params, row[None], label[None]))(x, labels)
        scale = _shrink(jax.vmap(optax.tree.norm)(each), clip) / len(labels)
        return jax.tree.map(lambda leaf: jnp.tensordot(scale, leaf, 1), each)

    return Learner(lambda params: params, lambda params: params, lambda index: data.x[index], gradient)


def dense_learner(data: Data) -> Learner:
    """The MLP, in a layout in which XLA's CPU backend multiplies fastest.

    That backend runs a product with a transposed left side at a third of the speed, and one whose result has an odd
    width at half. So the first hidden layer's kernel is [inputs, outputs]. The others are [outputs, inputs], with one
    row of the batch per column, and the softmax works on whole vectors. The first bias is a constant input's weight.
    """
    packed = data.packed
    order = None if packed is None else jnp.concatenate([packed.reals, packed.flags])

    def enter(params: Params) -> Layers:
        first, *rest = (params[f"layer{index}"] for index in range(len(params)))
        kernel = first["kernel"] if order is None else first["kernel"][order]
        stacked = jnp.vstack([kernel, first["bias"]])
        return [(stacked if rest else stacked.T,), *((layer["kernel"].T, layer["bias"]) for layer in rest)]

    def leave(layers: Layers) -> Params:
        (first,), *rest = layers
        first = first if rest else first.T
        kernel = first[:-1] if order is None else first[jnp.argsort(order)]
        pairs = [(kernel, first[-1]), *((weights.T, bias) for weights, bias in rest)]
        return {f"layer{index}": {"kernel": kernel, "bias": bias} for index, (kernel, bias) in enumerate(pairs)}

    def fetch(index: Array) -> tuple[Array, Array]:
        x, ones = data.x[index].reshape(len(index), -1), jnp.ones((len(index), 1))
        rows, columns = ([x], [x.T]) if packed is None else unpack(packed, index)
        return jnp.hstack([*rows, ones]), jnp.vstack([*columns, ones.T])

    return Learner(enter, leave, fetch, _backpropagate)


def _backpropagate(layers: Layers, x: tuple[Array, Array], labels: Array, clip: Clip) -> Layers:
    (rows, columns), ((first,), *rest) = x, layers
    if not rest:
        (error,) = _clipped([_softmax_error(first @ columns, labels)], [columns], clip)
        return [(error @ columns.T,)]

    hidden = jnp.maximum(rows @ first, 0)
    inputs = [hidden.T]
    for weights, bias in rest[:-1]:
        inputs.append(jnp.maximum(weights @ inputs[-1] + bias[:, None], 0))
    errors = [_softmax_error(rest[-1][0] @ inputs[-1] + rest[-1][1][:, None], labels)]
    for (weights, _), active in zip(rest[:0:-1], inputs[:0:-1], strict=True):
        errors.insert(0, jnp.where(active > 0, _transposed(weights) @ errors[0], 0))
    lowest = jnp.where(hidden > 0, _transposed(errors[0]) @ rest[0][0], 0)

    lowest, *errors = _clipped([lowest.T, *errors], [columns, *inputs], clip)
    above = ((error @ below.T, error.sum(axis=1)) for error, below in zip(errors, inputs, strict=True))
    return [(columns @ lowest.T,), *above]


def _transposed(matrix: Array) -> Array:
    # Without the barrier XLA folds the transpose into the product.
    return jax.lax.optimization_barrier(matrix.T)  # type: ignore[no-any-return]


def _clipped(errors: list[Array], inputs: list[Array], clip: Clip) -> list[Array]:
    """A row's gradient in a layer is an outer product, so its norm is a product of two norms."""
    if clip is None:
        return errors
    squares = sum(
        (error**2).sum(axis=0) * ((below**2).sum(axis=0) + (depth > 0))
        for depth, (error, below) in enumerate(zip(errors, inputs, strict=True))
    )
    return [error * _shrink(jnp.sqrt(squares) * error.shape[1], clip) for error in errors]


def _softmax_error(logits: Float[Array, "classes batch"], labels: Array) -> Float[Array, "classes batch"]:
    """The mean cross-entropy's gradient with respect to the logits."""
    if len(logits) == 2:
        error = (jax.nn.sigmoid(logits[1] - logits[0]) - labels) / len(labels)
        return jnp.array([[-1.0], [1.0]]) * jax.lax.optimization_barrier(error)
    return (jax.nn.softmax(logits, axis=0) - jax.nn.one_hot(labels, len(logits), axis=0)) / len(labels)


def _shrink(norms: Array, clip: Float[Array, ""] | float) -> Array:
    return clip / jnp.maximum(norms, clip)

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


class Learner(NamedTuple):
    """Parameters enter a layout of the learner's own, are trained there, and leave it."""

    enter: Callable[[Params], Any]
    leave: Callable[[Any], Params]
    fetch: Callable[[Int[Array, " batch"]], Array]
    gradient: Callable[[Any, Array, Int[Array, " batch"], Clip], Any]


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
    """The MLP with kernels as [outputs, inputs] and one row of the batch per column.

    In this layout no product has a transposed left side, which XLA's CPU backend runs at a third of the speed, and
    the softmax over a few classes works on whole vectors. The first bias is the weight of a constant input.
    """
    packed = data.packed
    order = None if packed is None else jnp.concatenate([packed.reals, packed.flags])

    def enter(params: Params) -> list[tuple[Array, ...]]:
        first, *rest = (params[f"layer{index}"] for index in range(len(params)))
        kernel = first["kernel"] if order is None else first["kernel"][order]
        return [(jnp.vstack([kernel, first["bias"]]).T,), *((layer["kernel"].T, layer["bias"]) for layer in rest)]

    def leave(layers: list[tuple[Array, ...]]) -> Params:
        (first,), *rest = layers
        kernel = first.T[:-1] if order is None else first.T[jnp.argsort(order)]
        pairs = [(kernel, first[:, -1]), *((weights.T, bias) for weights, bias in rest)]
        return {f"layer{index}": {"kernel": kernel, "bias": bias} for index, (kernel, bias) in enumerate(pairs)}

    def fetch(index: Array) -> Array:
        blocks = [data.x[index].reshape(len(index), -1).T] if packed is None else unpack(packed, index)
        return jnp.concatenate([*blocks, jnp.ones((1, len(index)))])

    return Learner(enter, leave, fetch, _backpropagate)


def _backpropagate(
    layers: list[tuple[Array, ...]], x: Float[Array, "inputs batch"], labels: Array, clip: Clip
) -> list[tuple[Array, ...]]:
    inputs, out = [x], layers[0][0] @ x
    for weights, bias in layers[1:]:
        inputs.append(jnp.maximum(out, 0))
        out = weights @ inputs[-1] + bias[:, None]

    errors = [_softmax_error(out, labels)]
    for (weights, _), active in zip(layers[:0:-1], inputs[:0:-1], strict=True):
        # Without the barrier XLA folds the transpose back into the product.
        errors.insert(0, jnp.where(active > 0, jax.lax.optimization_barrier(weights.T) @ errors[0], 0))

    if clip is not None:
        # A row's gradient in a layer is an outer product, so its norm is a product of two norms.
        squares = sum(
            (error**2).sum(axis=0) * ((below**2).sum(axis=0) + (depth > 0))
            for depth, (error, below) in enumerate(zip(errors, inputs, strict=True))
        )
        errors = [error * _shrink(jnp.sqrt(squares) * len(labels), clip) for error in errors]

    kernels = [jnp.einsum("ob,ib->oi", error, below) for error, below in zip(errors, inputs, strict=True)]
    return [
        (kernels[0],),
        *((kernel, error.sum(axis=1)) for kernel, error in zip(kernels[1:], errors[1:], strict=True)),
    ]


def _softmax_error(logits: Float[Array, "classes batch"], labels: Array) -> Float[Array, "classes batch"]:
    """The mean cross-entropy's gradient with respect to the logits."""
    if len(logits) == 2:
        error = (jax.nn.sigmoid(logits[1] - logits[0]) - labels) / len(labels)
        return jnp.array([[-1.0], [1.0]]) * jax.lax.optimization_barrier(error)
    return (jax.nn.softmax(logits, axis=0) - jax.nn.one_hot(labels, len(logits), axis=0)) / len(labels)


def _shrink(norms: Array, clip: Float[Array, ""] | float) -> Array:
    return clip / jnp.maximum(norms, clip)

"""Checking and adapting an owner's Flax network, with a clear error for one that cannot be trained as a fleet."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict

from jaxcpi.errors import InputError
from jaxcpi.models.adapted import Adapted, Flat, from_linen, from_nnx, switches_of, weights_of


def is_nnx(model: Any) -> bool:
    return "flax.nnx" in sys.modules and isinstance(model, sys.modules["flax.nnx"].Module)


def adapt(model: Any, x: Any, outputs: int, start: Any = None) -> Any:
    """Wrap ``model`` in an ``Adapted``, unless it is a plain Linen module. ``x`` is a sample of two rows."""
    if (
        hasattr(model, "fit")
        or not callable(model)
        or type(model).__module__.startswith("torch")
        or hasattr(model, "state_dict")
    ):
        raise InputError(
            f"model= takes a Flax module, not a {type(model).__name__}. "
            "Give a scikit-learn model as estimator=, and any other training code as train=."
        )
    try:
        adapted = _adapted(model, x)
        params = jax.eval_shape(adapted.init, jax.random.key(0), x)["params"]
        shape = jax.eval_shape(adapted.train, params, x, jax.random.key(0))[0].shape
    except Exception as error:  # Whatever the owner's code raises.
        raise InputError(
            f"The model cannot be applied to rows of shape {list(x.shape[1:])}, both in training and without random "
            f"keys ({type(error).__name__}: {error})."
        ) from error
    if shape != (2, outputs) and (shape, outputs) != ((2, 1), 2):
        wanted = "one number for each row" if outputs == 1 else f"one logit for each of the {outputs} classes"
        if outputs == 2:
            wanted += ", or a single logit"
        raise InputError(f"The model must return {wanted}.")
    start = model if start is None and is_nnx(model) else start
    if start is None and _is_plain(model, adapted, x, outputs):
        return model
    given = None if start is None else _start(start, flatten_dict(params), adapted, x)
    return replace(adapted, single_logit=shape[1] < outputs, start=given)


def _adapted(model: Any, x: Any) -> Adapted:
    if isinstance(model, nn.Module):
        return from_linen(model, x)
    return from_nnx((lambda rngs: model) if is_nnx(model) else lambda rngs: model(rngs=rngs))


def _is_plain(model: Any, adapted: Adapted, x: Any, outputs: int) -> bool:
    if not isinstance(model, nn.Module) or adapted.state or any(switches_of(model)):
        return False
    try:
        hash(model)
    except TypeError:
        return False
    return bool(jax.eval_shape(model.init_with_output, jax.random.key(0), x)[0].shape == (2, outputs))


def _start(start: Any, shapes: Flat, adapted: Adapted, x: Any) -> Flat:
    """Validate the owner's starting weights. Running statistics that are not given get their initial values."""
    if type(start).__module__.startswith("flax.nnx") or is_nnx(start):
        given = weights_of(start)
    elif isinstance(start, Mapping):
        given = flatten_dict(nn.meta.unbox(jax.tree.map(lambda leaf: leaf, dict(start))))
        given = {at[1:]: leaf for at, leaf in given.items()} if "params" in start else given
    else:
        raise InputError(f"start= takes a Linen module's variables or an NNX module, not a {type(start).__name__}.")
    new = adapted.new(jax.random.key(0), x)
    given = {at: new[at] for at in adapted.state} | given
    for at in sorted(given.keys() | shapes.keys()):
        if at not in given or at not in shapes or np.shape(given[at]) != shapes[at].shape:
            there, here = (np.shape(each[at]) if at in each else "absent" for each in (given, shapes))
            raise InputError(
                f"start= does not fit the model: its {'.'.join(at)} is {there}, and the model's is {here}."
            )
    return {at: jax.numpy.asarray(given[at], shapes[at].dtype) for at in shapes}

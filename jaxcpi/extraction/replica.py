"""The copy of the target: a fixed linear transformation of the inputs, followed by a Flax module."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.special import softmax

from jaxcpi.errors import InputError
from jaxcpi.extraction.pool import checked_rows, is_pixels, principal_axes, sample
from jaxcpi.extraction.variants import grid_of
from jaxcpi.models.mlp import MLP, Params, has_plain_layers

# How many leading principal axes are scaled down to equal variance. Images get fewer, because their strongest axes,
# such as brightness, strongly affect the target's answers.
_LEVELED, _LEVELED_IN_IMAGES = 10, 4
_BATCH = 500


class Basis(NamedTuple):
    """The input transformation: ``(row - center) / scale``, then flattened and projected on ``axes`` if given."""

    center: NDArray[np.float32]
    scale: NDArray[np.float32]
    axes: NDArray[np.float32] | None

    def __call__(self, rows: NDArray[Any]) -> NDArray[np.float32]:
        x = (rows.astype(np.float32) - self.center) / self.scale
        return x if self.axes is None else x.reshape(len(x), len(self.axes)) @ self.axes


def fit_basis(rows: NDArray[Any], module: nn.Module, budget: int) -> Basis:
    """Fit the input transformation on the unlabeled pool.

    A fully connected replica gets the leading principal components, with the strongest few scaled down to equal
    variance. Weight decay then acts most strongly where the pool varies least, so a small number of answers is not
    spent on directions that they cannot determine.
    """
    flat, shape, pixels = sample(rows), rows.shape[1:], is_pixels(rows)
    center, spans = flat.mean(0), np.ptp(flat, axis=0)
    two_valued = ((flat == flat.min(0)) | (flat == flat.max(0))).all(0)
    scale = np.full_like(center, flat.std()) if pixels else np.where(two_valued, spans, flat.std(0))
    scale = np.where(scale > 0, scale, np.float32(1))
    if type(module) is not MLP:
        # A convolution shares its weights between pixels, so all of them must be shifted alike.
        center = np.full_like(center, center.mean()) if pixels else center
        return Basis(center.reshape(shape), scale.reshape(shape), None)
    spreads, axes = principal_axes((flat - center) / scale, min(max(200, budget // 8), 1024))
    leveled = _LEVELED_IN_IMAGES if pixels and grid_of(rows) else _LEVELED
    kept = np.minimum(spreads, spreads[min(leveled, len(spreads) // 4, len(flat) // 4)])
    # Unit length makes the L2 penalty of a logistic fit comparable between pools. Hidden layers instead need inputs of
    # unit variance.
    length = math.sqrt(len(kept)) if module.hidden else 1.0
    return Basis(center.reshape(shape), scale.reshape(shape), axes * (kept / spreads * length / np.linalg.norm(kept)))


class _ByIdentity:
    def __init__(self, module: nn.Module) -> None:
        self.init, self.apply = module.init, module.apply


def hashable(module: nn.Module) -> nn.Module:
    """``module`` as a static argument of ``jit``. One that holds a list, as ``nn.Sequential`` does, has no hash."""
    try:
        hash(module)
    except TypeError:
        return cast(nn.Module, _ByIdentity(module))
    return module


@partial(jax.jit, static_argnums=0)
def logits_of(module: nn.Module, params: Params, x: Float[Array, "rows ..."]) -> Float[Array, "rows classes"]:
    """The module's logits. Networks other than MLPs run in batches, because their activations are large."""
    if has_plain_layers(module) or len(x) <= _BATCH:
        return module.apply({"params": params}, x)  # type: ignore[return-value]
    padded = jnp.resize(x, (math.ceil(len(x) / _BATCH), _BATCH, *x.shape[1:]))
    logits = jax.lax.map(partial(module.apply, {"params": params}), padded)
    return logits.reshape(-1, logits.shape[-1])[: len(x)]


@dataclass(frozen=True, eq=False)
class Replica:
    """A copy of the target.

    It accepts the same kind of data as the pool: a table, or arrays in the pool's units, flat or in the pool's shape.
    """

    module: nn.Module
    params: Params = field(repr=False)
    basis: Basis = field(repr=False)
    classes: tuple[Any, ...]
    encode: Callable[[Any], NDArray[Any]] | None = field(default=None, repr=False)
    """Converts the caller's table or images to numeric rows, if the pool was converted too."""

    def logits(self, x: Any) -> NDArray[np.float32]:
        x = x if self.encode is None else self.encode(x)
        rows, shape = checked_rows(x, "The replica's input"), self.basis.center.shape
        if math.prod(rows.shape[1:]) != math.prod(shape) or _transposed(rows.shape[1:], shape):
            raise InputError(f"The replica takes rows of shape {list(shape)}, not {list(rows.shape[1:])}.")
        if not len(rows):
            return np.zeros((0, len(self.classes)), np.float32)
        return np.asarray(logits_of(self.module, self.params, self.basis(rows.reshape(-1, *shape))))

    def predict_proba(self, x: Any) -> NDArray[np.float32]:
        """Each class's probability, [rows, classes]."""
        return softmax(self.logits(x), axis=1)

    def predict(self, x: Any) -> NDArray[Any]:
        """One label per row, as the oracle names it."""
        return np.asarray(self.classes)[self.logits(x).argmax(1)]


def _transposed(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether two image shapes order their axes differently, so that reshaping would scramble the pixels."""
    one, other = ([size for size in shape if size > 1] for shape in (first, second))
    return len(one) > 1 and len(other) > 1 and one != other

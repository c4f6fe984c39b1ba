"""The copy of the target: a Flax module behind a fixed change of coordinates."""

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
from jaxcpi.models.mlp import MLP, Params

# An image's strongest axes, such as brightness, are levers on the answers that a copy must get right.
_LEVELED, _LEVELED_IN_IMAGES = 10, 4
_BATCH = 500


class Basis(NamedTuple):
    """What the module sees of a row: ``(row - center) / scale``, flattened and times ``axes`` if there are any."""

    center: NDArray[np.float32]
    scale: NDArray[np.float32]
    axes: NDArray[np.float32] | None

    def __call__(self, rows: NDArray[Any]) -> NDArray[np.float32]:
        x = (rows.astype(np.float32) - self.center) / self.scale
        return x if self.axes is None else x.reshape(len(x), len(self.axes)) @ self.axes


def fit_basis(rows: NDArray[Any], module: nn.Module, budget: int) -> Basis:
    """Learn from the unlabeled pool which directions matter.

    A dense replica gets the leading principal axes, with the strongest few leveled. Weight decay then pulls hardest
    where the pool varies least, and few answers are not spread over directions that they cannot settle.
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
    # Length 1 gives the logistic fit's penalty one meaning for every pool; hidden layers want inputs of variance 1.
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
    """The module's logits. Other than dense networks go a batch at a time, as their activations are large."""
    if type(module) is MLP or len(x) <= _BATCH:
        return module.apply({"params": params}, x)  # type: ignore[return-value]
    padded = jnp.resize(x, (math.ceil(len(x) / _BATCH), _BATCH, *x.shape[1:]))
    logits = jax.lax.map(partial(module.apply, {"params": params}), padded)
    return logits.reshape(-1, logits.shape[-1])[: len(x)]


@dataclass(frozen=True, eq=False)
class Replica:
    """A copy of the target. It takes what the pool was: a table, or rows in the pool's units, flat or in its shape."""

    module: nn.Module
    params: Params = field(repr=False)
    basis: Basis = field(repr=False)
    classes: tuple[Any, ...]
    encode: Callable[[Any], NDArray[Any]] | None = field(default=None, repr=False)
    """From the caller's table or images to rows, where the pool needed that too."""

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

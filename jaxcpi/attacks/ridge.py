"""Ridge regression on families of features, each with its own penalty from leave-one-out error."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Cuts, Rates, Weights
from jaxcpi.attacks.features import fit_scaler, flatten, on_host, shadow_weights
from jaxcpi.attacks.host_ridge import PENALTIES, fit_host_ridge


class Ridge(NamedTuple):
    mean: Float[Array, " features"]
    slope: Float[Array, " features"]

    def __call__(self, x: Float[Array, "models features"]) -> Float[Array, " models"]:
        """The estimated rate, less the shadows' mean rate."""
        with jax.default_matmul_precision("highest"):
            return (x - self.mean) @ self.slope


def fit_ridge(
    x: Float[Array, "models features"], rates: Rates, weights: Weights = None, *, standardize: bool = True
) -> tuple[Ridge, Rates]:
    """The best ridge on standardized features, and each shadow's estimate when it is left out."""
    with jax.default_matmul_precision("highest"):
        shares, scaler = shadow_weights(rates, weights), fit_scaler(x, weights)
        if not standardize:
            scaler = scaler._replace(gain=jnp.ones_like(scaler.gain))
        root, centered = jnp.sqrt(shares), rates - shares @ rates
        design, target = root[:, None] * scaler(x), root * centered
        scores, sizes = principal_scores(design)
        inverse = 1 / (sizes[:, None] + PENALTIES)
        leverage = shares[:, None] + scores**2 @ inverse
        residual = target[:, None] - scores @ (inverse * (target @ scores)[:, None])
        left_out = residual / jnp.maximum(1 - leverage, 1e-6)
        best = jnp.argmin((left_out**2).sum(axis=0))
        slope = scaler.gain * (residual[:, best] @ design) / jnp.asarray(PENALTIES)[best]
        return Ridge(scaler.mean, slope), centered - left_out[:, best] / jnp.maximum(root, 1e-12)


def principal_scores(x: Float[Array, "models features"]) -> tuple[Float[Array, "models rank"], Float[Array, " rank"]]:
    """US and S² of the singular value decomposition, smallest first, from the smaller of the two Gram matrices."""
    if x.shape[1] <= x.shape[0]:
        sizes, axes = jnp.linalg.eigh(x.T @ x)
        return x @ axes, jnp.maximum(sizes, 0)
    sizes, axes = jnp.linalg.eigh(x @ x.T)
    return axes * jnp.sqrt(jnp.maximum(sizes, 0)), jnp.maximum(sizes, 0)


_fit_one = jax.jit(fit_ridge)


def _padded(family: Any) -> Float[Array, "models features"]:
    """Zeros change no ridge, and with them families of similar width share one compiled program."""
    x = flatten(family)
    return jnp.pad(x, ((0, 0), (0, -x.shape[1] % (64 if x.shape[1] <= 64 else 320))))


_pad_all = jax.jit(lambda views: {name: _padded(family) for name, family in views.items()})


def fit(key: Key[Array, ""], views: dict[str, Any], rates: Rates, cuts: Cuts = None, weights: Weights = None) -> Any:
    """One ridge for each family. NumPy's arrays are fitted with NumPy, and JAX's on their device."""
    if weights is not None or not on_host((views, rates)):
        return {name: _fit_one(x, rates, weights)[0] for name, x in _pad_all(views).items()}
    fits = {name: fit_host_ridge(_flat(family), np.asarray(rates), np.inf) for name, family in views.items()}
    return {name: Ridge(*np.float32([each.mean, each.gain * each.slope])) for name, each in fits.items()}  # type: ignore[misc, arg-type]


def _flat(family: Any) -> np.ndarray:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(family)])


def score(state: dict[str, Ridge], views: dict[str, Any]) -> Float[Array, " models"]:
    """The plain sum of the families' estimates.

    A weak family's penalty has already shrunk it. Weights learned on the shadows do worse on victims, because they
    favor the families that fit the quirks of the shadows' pool.
    """
    return _summed(_flat, state, views) if on_host((state, views)) else _summed_on_device(state, views)  # type: ignore[no-any-return]


def _summed(flat: Any, state: dict[str, Ridge], views: dict[str, Any]) -> Any:
    rows = {name: flat(views[name]) for name in state}
    return sum(Ridge(*(part[: x.shape[1]] for part in state[name]))(x) for name, x in rows.items())


_summed_on_device = jax.jit(partial(_summed, flatten))

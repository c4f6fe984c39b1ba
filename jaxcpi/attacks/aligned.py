"""Ridge regression on a model's raw parameters. Those of networks are comparable only if they share their start."""

from typing import Any

import jax
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Weights
from jaxcpi.attacks.features import fit_scaler, on_host
from jaxcpi.attacks.host_ridge import FARTHEST, HostRidge, fit_host_ridge
from jaxcpi.attacks.ridge import fit_ridge
from jaxcpi.attacks.statements import stored_numbers


def fit(key: Key[Array, ""], views: Any, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> HostRidge:
    if weights is None and on_host((views, rates)):
        return fit_host_ridge(views, rates)  # type: ignore[arg-type]
    return _fit_on_device(views, rates, weights)  # type: ignore[no-any-return]


@jax.jit
def _fit_on_device(views: Float[Array, "models numbers"], rates: Rates, weights: Weights) -> HostRidge:
    scaler = fit_scaler(views, weights)
    ridge, _ = fit_ridge(scaler(views).clip(-FARTHEST, FARTHEST), rates, weights, standardize=False)
    return HostRidge(scaler.mean, scaler.gain, ridge.slope, FARTHEST)  # type: ignore[arg-type]


def score(state: HostRidge, views: Any) -> Any:
    return state(views) if on_host((state, views)) else _score_on_device(state, views)


@jax.jit
def _score_on_device(state: HostRidge, views: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return state(views)


ATTACK = Attack(stored_numbers, fit, score)

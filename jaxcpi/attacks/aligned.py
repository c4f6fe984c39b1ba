"""Ridge regression on all stored numbers as they lie. Networks line up in this way if they share their start."""

from typing import Any

import numpy as np
from jaxtyping import Array, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Weights
from jaxcpi.attacks.host_ridge import HostRidge, fit_host_ridge
from jaxcpi.attacks.statements import stored_numbers


def fit(key: Key[Array, ""], views: Any, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> HostRidge:
    return fit_host_ridge(np.asarray(views), np.asarray(rates))


ATTACK = Attack(stored_numbers, fit, HostRidge.__call__)  # type: ignore[arg-type]

"""The Rényi accountant for the sampled Gaussian mechanism (Mironov, Talwar and Zhang 2019), at whole orders.

dp-accounting has the same one, but pins old versions of other packages. The tests compare the two.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import binom

from jaxcpi.errors import InputError

ORDERS = np.unique(np.concatenate([np.arange(2, 65), np.geomspace(64, 4096, 49).round()])).astype(int)
_LEAST_NOISE, _MOST_NOISE = 0.1, 1e4


def spent_epsilon(noise: float, sampling: float, steps: int, delta: float) -> float:
    """The ε spent by ``steps`` batches, with the sampling probability ``sampling`` and noise multiplier ``noise``."""

    def divergence(order: int) -> float:
        taken = np.arange(order + 1)
        return float(logsumexp(binom.logpmf(taken, order, sampling) + taken * (taken - 1) / (2 * noise**2))) / (
            order - 1
        )

    renyi = steps * np.array([divergence(order) for order in ORDERS])
    # The conversion to (ε, δ) of Canonne, Kamath and Steinke 2020.
    return max(0.0, float(np.min(renyi + np.log1p(-1 / ORDERS) - np.log(delta * ORDERS) / (ORDERS - 1))))


def noise_multiplier(epsilon: float, sampling: float, steps: int, delta: float) -> float:
    """The least noise, as a multiple of the clipping norm and at least 0.1, that spends no more than ``epsilon``."""

    def excess(log_noise: float) -> float:
        return spent_epsilon(math.exp(log_noise), sampling, steps, delta) - epsilon

    low, high, precision = math.log(_LEAST_NOISE), math.log(_MOST_NOISE), 1e-4
    if excess(high) > 0:
        raise InputError(f"No usable amount of noise reaches epsilon = {epsilon:g} at delta = {delta:g}. Raise either.")
    return _LEAST_NOISE if excess(low) <= 0 else math.exp(brentq(excess, low, high, xtol=precision) + 2 * precision)

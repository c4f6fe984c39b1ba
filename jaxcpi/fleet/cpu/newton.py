"""A few small logistic models of two classes, fitted on the host in less time than ``convex.fit`` takes to compile."""

import numpy as np

from jaxcpi.fleet.influence.convex import JITTER, TOLERANCE, Descent

_MOST_STEPS = 15


def newton(x: np.ndarray, labels: np.ndarray) -> tuple[Descent, np.ndarray] | None:
    """What ``convex.fit`` gives, for rows that end in the constant 1. None where Newton's plain steps will not do."""
    if labels.min() == labels.max():
        return None
    weights, penalized = np.zeros(x.shape[1], x.dtype), np.append(np.ones(x.shape[1] - 1), 0)
    for steps in range(_MOST_STEPS):
        probabilities = (1 + np.tanh(x @ weights / 2)) / 2
        gradient = (probabilities - labels.astype(x.dtype)) @ x + penalized * weights
        scaled = x * np.sqrt(probabilities * (1 - probabilities))[:, None]
        hessian = scaled.T @ scaled + np.diag(penalized)
        if not (np.isfinite(hessian).all() and hessian[-1, -1] > 0):
            return None
        inverse = np.linalg.inv(hessian * (1 + JITTER * np.eye(len(hessian))))
        weights -= (step := inverse @ gradient)
        if 0 <= (squared := gradient @ step) < TOLERANCE**2:
            found = Descent(weights[None], np.float32(squared**0.5), np.int32(steps + 1))  # type: ignore[arg-type]
            return found, inverse[None].astype(x.dtype)
    return None

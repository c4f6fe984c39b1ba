"""Link functions: from a model's answers to the scale on which its trees or terms add up, and back."""

import numpy as np
from scipy.special import expit, logit

_TINY = 1e-9


def to_link(answers: np.ndarray, link: str) -> np.ndarray:
    """Two classes give one column of log-odds. More give log-probabilities that are centered in each row."""
    answers = np.asarray(answers, float)
    if link == "identity":
        return answers
    if link == "log":
        return np.log(np.maximum(answers, _TINY))
    if answers.shape[1] <= 2:
        return np.asarray(logit(answers[:, -1:].clip(_TINY, 1 - _TINY)))
    logarithms = np.log(np.maximum(answers, _TINY))
    return np.asarray(logarithms - logarithms.mean(axis=1, keepdims=True))


def from_link(margins: np.ndarray, link: str) -> np.ndarray:
    """For a model with one output."""
    if link == "identity":
        return margins
    return np.asarray(np.exp(np.minimum(margins, 700)) if link == "log" else expit(margins))

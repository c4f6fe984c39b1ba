"""Statements: the one stored number among thousands that tells the rate, as it is or through a logit or a square.

This is a search that ends when the data say so, which suits NumPy and not a compiled program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Seen, Weights
from jaxcpi.attacks.queries import Queries

Numbers = Float[np.ndarray, "models numbers"]
_CANDIDATES = 128
_MOST_TERMS = 8
_DEGREE = 4
_COLUMNS_AT_ONCE = 2048
_FARTHEST = 6


def stored_numbers(seen: Seen, queries: Queries) -> Float[Array, " numbers"]:
    """A network's. For any other release, its trainer lines them up."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(seen.params)])


class Scales(NamedTuple):
    """Some columns, each in standard units and as a rank among the shadows. A rank undoes any monotone function."""

    columns: np.ndarray
    ordered: Numbers

    def __call__(self, numbers: Numbers) -> Float[np.ndarray, "models 2*columns"]:
        x, known = np.asarray(numbers)[:, self.columns].astype(float), self.ordered
        ranks = np.empty_like(x)
        for place, column in enumerate(known.T):
            values, first, counts = np.unique(column, return_index=True, return_counts=True)
            ranks[:, place] = np.interp(x[:, place], values, (first + counts / 2) / len(column) - 0.5)
        standard = (x - known.mean(axis=0)) / np.maximum(known.std(axis=0), 1e-300)
        return np.hstack([standard.clip(-_FARTHEST, _FARTHEST), ranks * 12**0.5])


def _curves(rates: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.vander((rates - known.mean()) / max(known.std(), 1e-12), min(_DEGREE, len(np.unique(known)) - 1) + 1)


def _candidates(numbers: Numbers, rates: np.ndarray) -> Scales:
    """The columns that a smooth curve in the rate explains best, with wild values pulled in."""
    basis, fits = np.linalg.qr(_curves(rates, rates))[0], []
    for start in range(0, numbers.shape[1], _COLUMNS_AT_ONCE):
        x = numbers[:, start : start + _COLUMNS_AT_ONCE].astype(float)
        x -= x.mean(axis=0)
        reach = 2 * np.abs(x).mean(axis=0)
        x = x.clip(-reach, reach)
        x -= x.mean(axis=0)
        fits.append(((basis.T @ x) ** 2).sum(axis=0) / np.maximum((x**2).sum(axis=0), 1e-300))
    columns = np.sort(np.argsort(-np.concatenate(fits), kind="stable")[:_CANDIDATES])
    return Scales(columns, np.sort(numbers[:, columns].astype(float), axis=0))


class CurveTerms(NamedTuple):
    scales: Scales
    slope: np.ndarray


def fit(key: Key[Array, ""], views: Any, rates: Rates, cuts: Cuts = None, weights: Weights = None) -> CurveTerms:
    """Add the term that helps most, for as long as it helps more than the best of so many would by chance."""
    numbers, truth = np.asarray(views), np.asarray(rates, float)
    scales = _candidates(numbers, truth)
    terms = scales(numbers)
    terms -= terms.mean(axis=0)
    target, by_chance = truth - truth.mean(), 2 * np.log(20 * numbers.shape[1])
    left, rest, chosen = terms.copy(), target.copy(), []  # type: ignore[var-annotated]
    while len(chosen) < min(_MOST_TERMS, len(truth) // 4):
        sizes = (left**2).sum(axis=0)
        gains = np.where(sizes > 1e-8 * len(truth), (rest @ left) ** 2 / np.maximum(sizes, 1e-300), 0)
        best = int(gains.argmax())
        if not gains[best] or (
            chosen and gains[best] * len(truth) < by_chance * (rest @ rest + 1e-6 * target @ target)
        ):
            break
        chosen.append(best)
        direction = left[:, best] / np.sqrt(sizes[best])
        rest, left = rest - direction * (direction @ rest), left - np.outer(direction, direction @ left)
    slope = np.zeros(terms.shape[1])
    slope[chosen] = np.linalg.lstsq(terms[:, chosen], target)[0]
    return CurveTerms(scales, slope)


def score(state: CurveTerms, views: Any) -> Float[np.ndarray, " models"]:
    return state.scales(views) @ state.slope


class Suspect(NamedTuple):
    """The one number that the rate explains best among the shadows, and its curve there."""

    column: int
    scales: Scales
    form: int
    """0 for standard units, and 1 for ranks."""
    rates: np.ndarray
    curve: np.ndarray

    def explained(self, numbers: Numbers, rates: np.ndarray) -> float:
        """The share of the number's variance among other models that the same curve accounts for."""
        values = self.scales(numbers)[:, self.form]
        misses = ((values - _curves(rates, self.rates) @ self.curve) ** 2).mean()
        return float(max(1 - misses / values.var(), 0)) if values.var() > 1e-12 else 0.0

    @property
    def two_sided(self) -> bool:
        """Whether the curve turns, as a variance does at one half, so that it gives two rates and not one."""
        along = _curves(np.sort(self.rates), self.rates) @ self.curve
        return bool(abs(along[-1] - along[0]) < 0.5 * np.ptp(along))


def suspect(numbers: Numbers, rates: np.ndarray) -> Suspect:
    scales, basis = _candidates(numbers, rates), _curves(rates, rates)
    terms = scales(numbers)
    curves, spreads = np.linalg.lstsq(basis, terms)[0], terms.var(axis=0)
    explained = np.where(spreads > 1e-12, 1 - (terms - basis @ curves).var(axis=0) / np.maximum(spreads, 1e-12), 0)
    # Of numbers that tell alike, the plainest: one that is a line in the rate, and rises with it.
    line = (rates - rates.mean()) @ terms / (len(rates) * rates.std() * np.sqrt(np.maximum(spreads, 1e-12)))
    form, place = divmod(best := int(np.argmax(explained + 0.01 * line**2 + 1e-7 * line)), len(scales.columns))
    alone = Scales(scales.columns[[place]], scales.ordered[:, [place]])
    return Suspect(int(scales.columns[place]), alone, form, rates, curves[:, best])


ATTACK = Attack(stored_numbers, fit, score)  # type: ignore[arg-type]
